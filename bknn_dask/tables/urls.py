"""The URLs of input files: making one from a listed path, and telling two apart in public."""

import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from hashlib import sha256
from typing import TYPE_CHECKING, Self

from bknn_dask.storage import is_chained, is_local, redact

if TYPE_CHECKING:
    from fsspec import AbstractFileSystem

# What signs a URL changes from day to day, while the file stays the same.
_CREDENTIAL = re.compile(
    r"x-(amz|goog|oss)-.*|.*(token|signature|secret|password|credential|expires|auth(?!or)).*"
    r"|(api|access|awsaccess|googleaccess)[-_]?(key)?(id)?|key|key-pair-id|policy|hmac|jwt|nonce"
    r"|sign?|s[eiprtv]|sip|spr|srt|ss|sk(oid|tid|[etsv])",
    re.IGNORECASE,
)
_PASSWORD = re.compile(r"(://[^/:@]*):[^/]*@")


@dataclass(frozen=True)
class Place:
    """What stands around a path in its URL, which may hold a host and credentials."""

    head: str = ""
    tail: str = ""
    root: str = ""
    """The start of a path that `head` stands for."""

    @classmethod
    def of(cls, location: str, fs: "AbstractFileSystem", path: str) -> Self:
        """Of `location`, which is `path` in `fs`."""
        if is_local(fs):
            return cls()
        first = location.partition("::")[0] if is_chained(location) else location
        if "?" not in path:  # then a query holds the store's options
            first = first.partition("?")[0]
        tail = location[len(first) :]
        if not (path.endswith("/") or first.endswith("://")):
            first = first.rstrip("/")
        if first.endswith(path):
            return cls(first.removesuffix(path), tail)
        # In abfs://container@account/x, the path is container/x.
        authority = "/".join(first.split("/")[:3])
        if "://" in first and path.endswith(inner := first.removeprefix(authority)):
            return cls(authority, tail, path.removesuffix(inner))
        return cls(f"{first.split(':')[0]}://", tail)

    def url(self, path: str) -> str:
        return self.head + path.removeprefix(self.root) + self.tail

    def shortened(self) -> "Place":
        """For names, in which an Azure container stands with no account."""
        return Place(f"{self.head.split(':')[0]}://", self.tail) if self.root else self


def public_path(path: str) -> str:
    """On a web server, a path is a whole URL, with any credentials and query."""
    return redact(path.partition("?")[0]) if _is_web(path) else path


def query_tag(path: str) -> str:
    """A tag for what an HTTP query asks for, whatever signs it. Empty if it asks for nothing."""
    pairs = path.partition("?")[2].split("&") if _is_web(path) else ()
    asked = [
        pair for pair in pairs if "=" in pair and not _CREDENTIAL.fullmatch(pair.split("=")[0])
    ]
    return _tag("&".join(sorted(asked))) if asked else ""


def told_apart(names: Mapping[str, str]) -> dict[str, str | None]:
    """For each URL in `names`, the tag that it needs if another has the same name.

    Of those that differ only in a password, one is left.
    """
    alike = defaultdict[str, dict[str, str]](dict)
    for url, name in names.items():
        alike[name][_PASSWORD.sub(r"\1@", url)] = url
    tags: dict[str, str | None] = {}
    for urls in alike.values():
        if len(urls) == 1:
            tags |= dict.fromkeys(urls.values())
            continue
        own = [query_tag(url) for url in urls]
        if len(set(own)) < len(own):  # what looks like a signature may choose the file as well
            own = [_tag(url) for url in urls]
        tags |= zip(urls.values(), own, strict=True)
    return tags


def _is_web(path: str) -> bool:
    return path.startswith(("http://", "https://"))


def _tag(text: str) -> str:
    """Stands for `text`, which may hold a secret, at the end of a name."""
    return "#" + sha256(text.encode(errors="surrogateescape")).hexdigest()[:12]
