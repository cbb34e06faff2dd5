"""As much of S3 as a reader needs, serving a local folder whose subfolders are buckets."""

import os
import re
import threading
from contextlib import contextmanager
from email.utils import formatdate
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, unquote, urlsplit
from xml.sax.saxutils import escape

import pytest

KEY_ID, SECRET = "dummy-id", "dummy-XYZ"


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def log_message(self, *_):
        pass

    def do_GET(self):
        url = urlsplit(self.path)
        path, asked = self.server.root / unquote(url.path).strip("/"), dict(parse_qsl(url.query))
        # The bucket `fenced` may be listed only below mine/.
        is_fenced = path.name == "fenced" and not asked.get("prefix", "").startswith("mine/")
        if f"Credential={KEY_ID}/" not in self.headers.get("Authorization", "") or is_fenced:
            return self.answer(403, b"<Error><Code>AccessDenied</Code></Error>")
        if "list-type" in asked and path.is_dir():
            return self.answer(200, listing(path, asked).encode())
        if not path.is_file():
            return self.answer(404, b"<Error><Code>NoSuchKey</Code></Error>")
        content, status = path.read_bytes(), path.stat()
        headers = {"ETag": f'"{status.st_mtime_ns}"', "Last-Modified": formatdate(status.st_mtime, usegmt=True)}
        if not (wanted := re.fullmatch(r"bytes=(\d*)-(\d*)", self.headers.get("Range", ""))):
            return self.answer(200, content, headers)
        first = int(wanted[1]) if wanted[1] else max(0, len(content) - int(wanted[2]))
        part = content[first : int(wanted[2]) + 1 if wanted[1] and wanted[2] else None]
        return self.answer(
            206, part, headers | {"Content-Range": f"bytes {first}-{first + len(part) - 1}/{len(content)}"}
        )

    do_HEAD = do_GET

    def answer(self, status, content, headers=None):
        self.send_response(status)
        for name, value in {"Content-Length": len(content), **(headers or {})}.items():
            self.send_header(name, value)
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(content)


def listing(bucket, asked):
    prefix, entries = asked.get("prefix", ""), {}
    for key in sorted(file.relative_to(bucket).as_posix() for file in bucket.rglob("*") if file.is_file()):
        if not key.startswith(prefix) or key <= asked.get("start-after", ""):
            continue
        if "delimiter" in asked and "/" in key[len(prefix) :]:
            folder = key[: key.index("/", len(prefix)) + 1]
            entries[folder] = f"<CommonPrefixes><Prefix>{escape(folder)}</Prefix></CommonPrefixes>"
        else:
            facts = f"<Size>{(bucket / key).stat().st_size}</Size><LastModified>2026-01-01T00:00:00Z</LastModified>"
            entries[key] = f"<Contents><Key>{escape(key)}</Key>{facts}</Contents>"
    return f"<ListBucketResult>{''.join(sorted(entries.values()))}</ListBucketResult>"


@contextmanager
def serving(root):
    """Every address and credential is set, so that no client looks for one anywhere else."""
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server, pytest.MonkeyPatch.context() as patch:
        server.root, address = root, f"http://127.0.0.1:{server.server_port}"
        for name in [name for name in os.environ if name.startswith("AWS_") or name.upper().endswith("_PROXY")]:
            patch.delenv(name)
        settings = {
            **dict.fromkeys(("ENDPOINT_URL", "METADATA_ENDPOINT", "EC2_METADATA_SERVICE_ENDPOINT"), address),
            **dict.fromkeys(("REGION", "DEFAULT_REGION"), "us-east-1"),
            **dict.fromkeys(("CONFIG_FILE", "SHARED_CREDENTIALS_FILE"), os.devnull),
            **dict.fromkeys(("ALLOW_HTTP", "EC2_METADATA_DISABLED"), "true"),
            "ACCESS_KEY_ID": KEY_ID,
            "SECRET_ACCESS_KEY": SECRET,
        }
        for name, value in settings.items():
            patch.setenv(f"AWS_{name}", value)
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield address
        finally:
            server.shutdown()
