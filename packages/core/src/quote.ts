/** Characters that a terminal would act on: control characters, line separators, and changes of text direction. */
const CONTROL_CHARACTERS = /[\p{Cc}\u061c\u200e\u200f\u2028-\u202e\u2066-\u2069]/gu;

/** Makes text from elsewhere safe to print: nothing in the result can move the cursor or reorder a line. */
export function escapeControlCharacters(text: string): string {
  return text.replace(CONTROL_CHARACTERS, (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`);
}

/** Quotes text so that it is safe to print, and cuts it short after `max` characters. */
export function quote(text: string, max = 80): string {
  return escapeControlCharacters(JSON.stringify(text.slice(0, max))) + (text.length > max ? '...' : '');
}
