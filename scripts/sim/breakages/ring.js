/** The ring: R21. */
export const RING = [];
