export const keyAt = (index) => `entry-${String(index).padStart(7, '0')}`;
export const valueAt = (index) => String(index).padEnd(100, '.');
export const range = (length, item) => Array.from({ length }, (_, index) => item(index));
