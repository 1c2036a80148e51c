import { Etcd3 } from 'etcd3';

/** etcd's reads are linearizable unless they ask not to be. */
export function open({ etcd }) {
  const client = new Etcd3({ hosts: `http://${etcd.host}:${etcd.port}`, grpcOptions: { 'grpc.enable_http_proxy': 0 } });
  return {
    get: (key) => client.get(key).string(),
    set: (key, value) => client.put(key).value(value).exec(),
  };
}
