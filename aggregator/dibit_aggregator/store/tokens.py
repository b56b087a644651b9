"""Tokens beside the admin's. Only their digests are stored."""

import hashlib
import secrets
import time
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

import sqlalchemy as sql

from dibit_aggregator.store.db.database import Database, Lock
from dibit_aggregator.store.db.schema import tokens
from dibit_protocol.errors import RefusedError

Access: TypeAlias = Literal["read", "write", "read-write"]

_SHOWN = tokens.c.name, tokens.c.access, tokens.c.stream, tokens.c.created


class Grant(NamedTuple):
    """What a caller may do, on one stream or, for None, on all."""

    access: Access | Literal["admin"]
    stream: str | None = None


@dataclass(frozen=True)
class TokenInfo:
    name: str
    access: Access
    stream: str | None
    created: float


@dataclass(frozen=True)
class NewToken(TokenInfo):
    token: str
    """The secret, which can't be had again."""


def digest(token: str) -> str:
    # A token is 256 random bits, so a slow hash would add nothing.
    return hashlib.sha256(token.encode()).hexdigest()


def create(db: Database, name: str, access: Access, stream: str | None) -> NewToken:
    secret = "dibit_" + secrets.token_urlsafe(32)
    shown = TokenInfo(name, access, stream, time.time())
    with db.write() as connection:
        db.lock(connection, Lock.CATALOG)
        if connection.scalar(sql.select(tokens.c.id).where(tokens.c.name == name)):
            raise RefusedError(f'A token named "{name}" exists. Revoke it, or choose another name.', 409)
        connection.execute(tokens.insert().values(digest=digest(secret), **vars(shown)))
    return NewToken(**vars(shown), token=secret)


def listed(db: Database) -> list[TokenInfo]:
    with db.connect() as connection:
        return [TokenInfo(*row) for row in connection.execute(sql.select(*_SHOWN).order_by(tokens.c.name))]


def revoke(db: Database, name: str) -> None:
    with db.write() as connection:
        if not connection.execute(tokens.delete().where(tokens.c.name == name)).rowcount:
            raise RefusedError(
                "There is no token of that name. `dibit tokens list` shows those that exist.", 404
            )


def look_up(db: Database, hashed: str) -> Grant | None:
    with db.connect() as connection:
        row = connection.execute(
            sql.select(tokens.c.access, tokens.c.stream).where(tokens.c.digest == hashed)
        ).first()
    return Grant(*row) if row else None
