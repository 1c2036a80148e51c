import type { PackageDefinition } from '@grpc/proto-loader';
import descriptor, { type IDescriptorProto, type IFileDescriptorProto } from 'protobufjs/ext/descriptor/index.js';

/**
 * protobufjs names the entry type of a map `Statuses` where the language requires `StatusesEntry`. Stock reflection
 * clients then reject the whole file, and the standard health service has such a map.
 */
export function fixDescriptors(definitions: PackageDefinition): PackageDefinition {
  // All the definitions share one list.
  const lists = new Set(Object.values(definitions).map(({ fileDescriptorProtos }) => fileDescriptorProtos));
  for (const files of lists) {
    if (Array.isArray(files)) files.splice(0, files.length, ...files.map(fixFile));
  }
  return definitions;
}

function fixFile(bytes: Buffer): Buffer {
  const file = descriptor.FileDescriptorProto.decode(bytes) as IFileDescriptorProto;
  file.messageType?.forEach(fixMessage);
  return Buffer.from(descriptor.FileDescriptorProto.encode(file).finish());
}

function fixMessage({ nestedType = [], field: fields = [] }: IDescriptorProto): void {
  for (const entry of nestedType) {
    const field = fields.find(({ typeName }) => typeName === entry.name);
    if (!field?.name || !entry.options?.mapEntry) continue;
    entry.name = `${field.name.replace(/(?:^|_)(.)/g, (_, letter: string) => letter.toUpperCase())}Entry`;
    field.typeName = entry.name;
  }
}
