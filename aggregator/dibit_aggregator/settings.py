"""The aggregator's settings. Each is a flag of `dibit serve` and a DIBIT_* variable."""

from typing import Annotated

from pydantic import BeforeValidator, Field, SecretStr, field_validator
from pydantic_settings import BaseSettings, SettingsConfigDict

from dibit_protocol.messages import Limits
from dibit_protocol.time_text import parse_seconds


class Settings(BaseSettings, Limits):
    model_config = SettingsConfigDict(env_prefix="DIBIT_", env_ignore_empty=True, allow_inf_nan=False)

    host: str = "127.0.0.1"
    port: int = Field(default=8000, ge=0, le=65535)
    db: str = Field(default="dibit.db", min_length=1, repr=False)
    token: SecretStr | None = None
    allow_open: bool = False
    allow_hosts: str = ""
    tls_cert: str | None = None
    tls_key: str | None = None
    workers: int = Field(default=1, ge=1)
    log_level: str = Field(default="info", pattern="^(debug|info|warning|error)$")

    max_streams: int = Field(default=1000, ge=1)
    # Both are for each stream, so that one stream's token can't use up another's room, or learn of it.
    max_sensors: int = Field(default=100_000, ge=1)
    max_devices: int = Field(default=100_000, ge=1)
    # A read folds the whole backlog first, and this much takes about a second.
    max_backlog_bytes: int = Field(default=64 * 2**20, ge=1024)
    # Twice this, for a stream and for its sensors, keeps a year at 64 channels under 100 MB.
    history_bytes: int = Field(default=32 * 2**20, ge=1024)
    fold_interval: Annotated[float, BeforeValidator(parse_seconds)] = Field(default=1.0, gt=0, le=86400)

    # Addresses, with commas or spaces between them. They may hold secrets.
    alertmanager: str = Field(default="", repr=False)
    webhook: str = Field(default="", repr=False)
    notify: str = Field(default="", repr=False)
    max_metrics: int = Field(default=10_000, ge=0)

    @field_validator("notify", mode="before")
    @classmethod
    def _join_repeated_flag(cls, value: object) -> object:
        return " ".join(value) if isinstance(value, list | tuple) else value

    @field_validator("port", mode="before")
    @classmethod
    def _ignore_service_link(cls, value: object) -> object:
        """Kubernetes and Docker's links set DIBIT_PORT=tcp://… beside anything that is named dibit."""
        linked = isinstance(value, str) and value.startswith(("tcp://", "udp://", "sctp://"))
        return cls.model_fields["port"].default if linked else value
