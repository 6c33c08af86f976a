"""Exit with 0 if http://HOST:PORT/PATH answers 200. The image has no curl."""

import sys
from http.client import HTTPConnection

if __name__ == "__main__":
    host, port, path = sys.argv[1:]
    connection = HTTPConnection(host, int(port), timeout=5)
    try:
        connection.request("GET", path)
        status = connection.getresponse().status
    except OSError as error:
        sys.exit(f"{host}:{port} does not answer: {error}")
    sys.exit(None if status == 200 else f"{host}:{port}{path} answered {status}")
