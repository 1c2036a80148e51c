/** gRPC's reflection service, built at its first call: few nodes ever get one, and building it slows every start. */
import type { MethodDefinition, Server, UntypedHandleCall } from '@grpc/grpc-js';
import type { PackageDefinition } from '@grpc/proto-loader';
import { ReflectionService } from '@grpc/reflection';
import { assert } from '@tiercache/core';

const METHOD = 'ServerReflectionInfo';
const PATHS = ['v1', 'v1alpha'].map((version) => `/grpc.reflection.${version}.ServerReflection/${METHOD}`);

interface Method extends MethodDefinition<unknown, unknown> {
  readonly handle: UntypedHandleCall;
}

export function addReflection(server: Server, describe: () => PackageDefinition): void {
  let methods: readonly Method[] | undefined;
  for (const path of PATHS) {
    const method = () => {
      methods ??= methodsOf(new ReflectionService(describe()));
      const found = methods.find((candidate) => candidate.path === path);
      assert(found, `the reflection service has ${path}`);
      return found;
    };
    server.register(
      path,
      (...call: Parameters<UntypedHandleCall>) => Reflect.apply(method().handle, undefined, call),
      (response) => method().responseSerialize(response),
      (bytes) => method().requestDeserialize(bytes),
      'bidi',
    );
  }
}

function methodsOf(service: ReflectionService): Method[] {
  const methods: Method[] = [];
  service.addToServer({
    addService({ [METHOD]: definition }, { [METHOD]: handle }) {
      if (definition && handle) methods.push({ ...definition, handle });
    },
  });
  return methods;
}
