export { checkExposure } from './exposure.ts';
export { Gate } from './gate.ts';
export { Principal } from './principal.ts';
export { credentialsOf, serverTlsOf } from './tls.ts';
