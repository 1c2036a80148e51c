"""Calls a node with nothing but Python's stock gRPC, and prints what it saw as JSON.

Usage: client.py ADDRESS STUBS operations|health|reflection, where STUBS is the folder that protoc wrote to.
"""
import json
import sys

import grpc
from google.protobuf import descriptor_pb2, descriptor_pool, message_factory

sys.path.insert(0, sys.argv[2])
from grpc_health import health_pb2
from grpc_reflection import reflection_pb2
from tiercache.v1 import cache_pb2

channel = grpc.insecure_channel(sys.argv[1], options=[("grpc.enable_http_proxy", 0)])


def call(path, request, response_type):
    method = channel.unary_unary(path, type(request).SerializeToString, response_type.FromString)
    return method(request, timeout=20)


def cache(name, **fields):
    request = getattr(cache_pb2, name + "Request")(**fields)
    return call("/tiercache.v1.CacheService/" + name, request, getattr(cache_pb2, name + "Response"))


def refusal(name, **fields):
    try:
        cache(name, **fields)
    except grpc.RpcError as error:
        return [error.code().name, dict(error.trailing_metadata()).get("tiercache-code")]
    return None


def reflect(**fields):
    method = channel.stream_stream(
        "/grpc.reflection.v1.ServerReflection/ServerReflectionInfo",
        reflection_pb2.ServerReflectionRequest.SerializeToString,
        reflection_pb2.ServerReflectionResponse.FromString,
    )
    return list(method(iter([reflection_pb2.ServerReflectionRequest(**fields)]), timeout=20))[0]


def operations():
    version = cache("Set", key="greeting", value={"text": "grüß"}, critical=True, if_version=0).version
    entry = cache("Get", key="greeting", critical=True).entry
    cache("SetMany", items=[{"key": "b", "value": {"binary": b"\x00\xff"}}, {"key": "j", "value": {"json": "[1]"}}])
    cache("Set", key="gone", value={"text": ""})
    cache("Delete", key="gone")
    cache("Sync")
    binary, document, gone = cache("GetMany", keys=["b", "j", "gone"]).entries
    return {
        "read": [entry.value.text, entry.version == version, entry.source, list(entry.path)],
        "many": [binary.value.binary.hex(), document.value.json, gone.HasField("value")],
        "create": cache("Set", key="new", value={"text": "a"}, if_version=cache("Get", key="new").entry.version).version > 0,
        "conflict": refusal("Set", key="greeting", value={"text": "again"}, if_version=0),
        "noValue": refusal("Set", key="greeting"),
        "longKey": refusal("Get", key="k" * 1025),
        "hugeValue": refusal("Set", key="huge", value={"binary": bytes(8 * 2**20 + 1)}),
        "unknownCache": refusal("Get", cache="nowhere", key="k"),
    }


def health():
    response = call("/grpc.health.v1.Health/Check", health_pb2.HealthCheckRequest(), health_pb2.HealthCheckResponse)
    return health_pb2.HealthCheckResponse.ServingStatus.Name(response.status)


def reflection():
    """Builds every listed service from reflected descriptors alone, and calls one, as grpcurl does."""
    services = sorted(service.name for service in reflect(list_services="*").list_services_response.service)
    files = {}
    for name in services:
        for data in reflect(file_containing_symbol=name).file_descriptor_response.file_descriptor_proto:
            file = descriptor_pb2.FileDescriptorProto.FromString(data)
            files[file.name] = file
    pool = descriptor_pool.DescriptorPool()
    for file in files.values():
        pool.Add(file)
    services = [pool.FindServiceByName(name).full_name for name in services]
    status = pool.FindServiceByName("tiercache.v1.AdminService").methods_by_name["Status"]
    factory = message_factory.MessageFactory(pool)
    build = getattr(message_factory, "GetMessageClass", None) or factory.GetPrototype
    response = call("/tiercache.v1.AdminService/Status", build(status.input_type)(), build(status.output_type))
    fields = pool.FindMessageTypeByName("tiercache.v1.SetRequest").fields
    return {"services": services, "id": response.id, "setFields": [field.name for field in fields]}


print(json.dumps({"operations": operations, "health": health, "reflection": reflection}[sys.argv[3]]()))
