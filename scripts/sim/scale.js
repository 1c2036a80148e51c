import { pathToFileURL } from 'node:url';
import { withSimulator } from './bundle.js';

await withSimulator((file) => import(pathToFileURL(file)), undefined, 'scale/main.ts');
