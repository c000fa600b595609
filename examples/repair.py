#!/usr/bin/env python3
"""Starts a repair, follows it, and prints its report as JSON.

It has no generated code and no .proto file: the coordinator describes its own API.
"""

import argparse
import json
import sys
from pathlib import Path
from typing import Any

import grpc
from google.protobuf import json_format, message_factory
from google.protobuf.descriptor_pool import DescriptorPool
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import (
    ProtoReflectionDescriptorDatabase,
)


def connect(url: str, ca: Path | None, token_file: Path | None) -> grpc.Channel:
    address = url.split("://")[-1]
    if ca is None:
        return grpc.insecure_channel(address)
    credentials = grpc.ssl_channel_credentials(ca.read_bytes())
    if token_file is not None:
        # On the channel, so that the reflection calls carry it too.
        token = grpc.access_token_call_credentials(token_file.read_text().strip())
        credentials = grpc.composite_channel_credentials(credentials, token)
    return grpc.secure_channel(address, credentials)


class Service:
    """A gRPC service whose methods and messages are learned by reflection."""

    def __init__(self, channel: grpc.Channel, name: str) -> None:
        self.channel = channel
        self.pool = DescriptorPool(ProtoReflectionDescriptorDatabase(channel))
        self.descriptor = self.pool.FindServiceByName(name)

    def call(self, name: str, **fields: object) -> Any:
        """Returns the answer, or an iterator if the method streams its answers."""
        method = self.descriptor.methods_by_name[name]
        request = message_factory.GetMessageClass(method.input_type)
        response = message_factory.GetMessageClass(method.output_type)
        channel = self.channel
        kind = channel.unary_stream if method.server_streaming else channel.unary_unary
        path = f"/{self.descriptor.full_name}/{name}"
        stub = kind(path, request.SerializeToString, response.FromString)
        return stub(request(**fields))


def repair(admin: Service, node: str) -> dict[str, Any]:
    job = admin.call("StartRepair", node=node)
    # The last message of the stream is the final report.
    for report in admin.call("WatchRepair", id=job.id):
        print(f"{report.remaining_bytes} bytes to go", file=sys.stderr)
    return json_format.MessageToDict(report, preserving_proto_field_name=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("node", nargs="?", default="", help="default: every node")
    parser.add_argument("--coordinator", default="127.0.0.1:7400")
    parser.add_argument("--tls-ca", type=Path)
    parser.add_argument("--token-file", type=Path)
    arguments = parser.parse_args()
    if arguments.token_file and not arguments.tls_ca:
        parser.error("grpcio sends a token only over TLS: give --tls-ca too")

    try:
        channel = connect(arguments.coordinator, arguments.tls_ca, arguments.token_file)
        report = repair(Service(channel, "regrow.v1.Admin"), arguments.node)
    except (grpc.RpcError, OSError) as error:
        sys.exit(f"error: {error}")
    print(json.dumps(report, indent=2))
    if report["state"] != "JOB_STATE_DONE":
        sys.exit("error: the repair is incomplete")


if __name__ == "__main__":
    main()
