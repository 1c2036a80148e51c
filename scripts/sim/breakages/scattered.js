/** Views and scattered caches: R20 and R22. */
export const SCATTERED = [];
