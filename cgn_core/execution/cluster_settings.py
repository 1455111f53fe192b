"""Where evaluations run: `config/cluster.yaml`."""

from typing import Annotated, Literal

from pydantic import Field, model_validator

from cgn_core.files.documents import Schema

# These go into sbatch's arguments and a job script.
Word = Annotated[str, Field(pattern=r"^[\w.,:@/+-]+$", coerce_numbers_to_str=True)]


class JobSize(Schema):
    memory_mb: int = Field(default=2000, ge=100)
    minutes: int = Field(default=60, ge=1)


class Workers(JobSize):
    cores: int = Field(default=1, ge=1)  # worker processes in one Slurm job
    minimum: int = Field(default=1, ge=0)  # Slurm jobs
    maximum: int = Field(default=8, ge=1)
    local: int | None = Field(
        default=None, ge=1
    )  # processes without Slurm; by default Snakemake's cores

    @model_validator(mode="after")
    def _ordered(self) -> "Workers":
        if self.minimum > self.maximum:
            raise ValueError("`minimum` is above `maximum`.")
        return self


class Keys(Schema):
    ca: str
    certificate: str
    key: str


class ClusterSettings(Schema):
    mode: Literal["shared", "per_job", "existing", "none"] = "shared"
    account: Word | None = None
    partition: Word | None = None
    interface: Word | None = None
    workers: Workers = Field(default_factory=Workers)
    runs: JobSize = Field(default_factory=JobSize)
    worker_setup: list[str] = Field(default_factory=list)  # shell lines, such as `module load`
    patience_seconds: float = Field(default=120, ge=0)
    address: str | None = None
    tls: Keys | None = None

    @model_validator(mode="after")
    def _address_goes_with_existing(self) -> "ClusterSettings":
        if (self.mode == "existing") != (self.address is not None):
            raise ValueError("`mode: existing` and `address` go together.")
        if (self.address or "").startswith("tls://") != (self.tls is not None):
            raise ValueError("an address that starts with tls:// and `tls` go together.")
        return self
