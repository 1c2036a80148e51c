export { TcpProxy } from '@tiercache/verify/chaos/proxy';
