"""Calls to any method of any service, found from the descriptors."""

import importlib
import pkgutil
from itertools import islice

import grpc
from google.protobuf.message_factory import GetMessageClass

import haarkov_proto.v1
from haarkov_client.errors import translate


def all_methods():
    names = [m.name for m in pkgutil.iter_modules(haarkov_proto.v1.__path__)]
    modules = [
        importlib.import_module(f"haarkov_proto.v1.{n}") for n in names if n.endswith("_pb2")
    ]
    services = [s for module in modules for s in module.DESCRIPTOR.services_by_name.values()]
    return [method for service in services for method in service.methods]


def new_request(method):
    return GetMessageClass(method.input_type)()


def outcome(channel, method, *requests, token=None):
    """Send messages or raw bytes; return the client's error, or None if the call succeeded."""
    blobs = [r if isinstance(r, bytes) else r.SerializeToString() for r in requests]
    call = channel.stream_stream(f"/{method.containing_service.full_name}/{method.name}")
    metadata = [("authorization", f"Bearer {token}")] if token else []
    try:
        replies = call(iter(blobs), metadata=metadata, timeout=300)
        # A watch of alerts stays open for seconds, and any refusal comes before its first reply.
        list(islice(replies, 1 if method.name == "WatchAlerts" else None))
        replies.cancel()
    except grpc.RpcError as error:
        return translate(error, "the test's server")
    return None
