// `node --import ./scripts/typescript/register.js FILE` runs a script that is written in TypeScript, or imports one.
import { register } from 'node:module';

register('./hooks.js', import.meta.url);
