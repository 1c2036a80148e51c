export { buildRelease as setup } from '../../scripts/release/build.ts';
