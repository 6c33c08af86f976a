"""An S3 server on the loopback interface."""

import contextlib
import uuid

import pytest


@contextlib.contextmanager
def s3_server():
    """Yields a function that makes a new bucket, and the storage options that reach it."""
    s3fs = pytest.importorskip("s3fs")
    server = pytest.importorskip("moto.server").ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    address = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    options = {"key": "test", "secret": "test", "endpoint_url": address}
    options["client_kwargs"] = {"region_name": "us-east-1"}

    def new_bucket():
        name = uuid.uuid4().hex
        s3fs.S3FileSystem(**options).call_s3("create_bucket", Bucket=name)
        return f"s3://{name}"

    try:
        yield new_bucket, options
    finally:
        server.stop()
