export { Authenticator } from './authenticator.ts';
export { checkExposure } from './exposure.ts';
export { Principal } from './principal.ts';
export { credentialsOf, serverTlsOf } from './tls.ts';
