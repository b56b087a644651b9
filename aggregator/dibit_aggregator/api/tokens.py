"""The routes that make, list and revoke tokens."""

from dataclasses import dataclass

from fastapi import Request, Response
from pydantic import BaseModel

from dibit_aggregator.api.shared.documenting import documented
from dibit_aggregator.api.shared.routing import Deleted, PathName, enter, new_router, reply
from dibit_aggregator.store import tokens
from dibit_protocol.errors import RefusedError

router = new_router()


class TokenRequest(BaseModel):
    name: PathName
    access: tokens.Access
    stream: PathName | None = None


@dataclass(frozen=True)
class Tokens:
    tokens: list[tokens.TokenInfo]


@router.get("/tokens", response_model=documented(Tokens))
def list_tokens(request: Request) -> Response:
    return reply(request, Tokens(tokens.listed(enter(request, "admin").db)))


@router.post("/tokens", response_model=documented(tokens.NewToken))
def create_token(request: Request, wanted: TokenRequest) -> Response:
    """Make a token. Its secret is in this answer and nowhere else."""
    service = enter(request, "admin")
    if not service.settings.token:
        raise RefusedError("This aggregator lets everybody in. Start it with --token to use tokens.", 409)
    service.settings.check_names([], wanted.name, wanted.stream or "")
    return reply(request, tokens.create(service.db, wanted.name, wanted.access, wanted.stream))


@router.delete("/tokens/{name}", response_model=documented(Deleted))
def revoke_token(request: Request, name: PathName) -> Response:
    tokens.revoke(enter(request, "admin").db, name)
    request.app.state.doorkeeper.forget()
    return reply(request, Deleted(name))
