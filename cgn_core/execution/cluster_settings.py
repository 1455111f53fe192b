"""Where evaluations run: `config/cluster.yaml`."""

import re
from typing import Annotated, Literal

from pydantic import AfterValidator, Field, model_validator

from cgn_core.files.documents import Schema

# These go into sbatch's arguments and a job script.
Word = Annotated[str, Field(pattern=r"^[\w.,:@/+-]+$", coerce_numbers_to_str=True)]
Line = Annotated[str, Field(pattern=r"^[^\x00-\x1f]+$", coerce_numbers_to_str=True)]
Options = dict[str, str | bool]

_MEMORY_PER_CORE_MB = 2000
_OWN_KEYS = {
    "mem": "memory_mb",
    "mem-per-cpu": "memory_per_core_mb",
    "time": "minutes",
    "cpus-per-task": "cores",
}
# Snakemake and the workers' keeper find and follow their jobs by these.
_RESERVED = {
    *("job-name", "output", "error", "comment", "parsable", "export", "chdir", "workdir", "wrap"),
    *(
        "array",
        "wait",
        "test-only",
        "clusters",
        "nodes",
        "ntasks",
        "ntasks-per-gpu",
        "cpus-per-gpu",
    ),
}


def _long_options(options: Options) -> Options:
    options = {name.removeprefix("--"): value for name, value in options.items()}
    for name in options:
        if not re.fullmatch(r"[a-z][a-z0-9-]+", name):
            raise ValueError(f"{name!r} is not the long name of an option, such as `exclude`.")
        if name in _OWN_KEYS:
            raise ValueError(f"give {name} as `{_OWN_KEYS[name]}` under `runs` or `workers`.")
        if name in _RESERVED:
            raise ValueError(f"{name} cannot be set, as the study's jobs are managed by it.")
    return options


class Site(Schema):
    """For all jobs, or under `runs` or `workers` for those alone."""

    account: Word | None = None
    partition: Word | None = None
    qos: Word | None = None
    constraint: Line | None = None
    reservation: Word | None = None
    sbatch: Annotated[dict[str, bool | Line], AfterValidator(_long_options)] | None = None

    def site_options(self) -> Options:
        named = {name: getattr(self, name) for name in Site.model_fields if name != "sbatch"}
        return {name: value for name, value in named.items() if value} | (self.sbatch or {})


class JobSize(Site):
    cores: int = Field(default=1, ge=1)
    memory_mb: int | None = Field(default=None, ge=100)  # written as empty, it is left to the site
    memory_per_core_mb: int | None = Field(default=None, ge=100)
    minutes: int = Field(default=60, ge=1)

    @model_validator(mode="after")
    def _one_kind_of_memory(self) -> "JobSize":
        if self.memory_mb and self.memory_per_core_mb:
            raise ValueError("give `memory_mb` or `memory_per_core_mb`, not both.")
        return self

    def memory_options(self) -> dict[str, int]:
        if self.memory_per_core_mb:
            return {"mem-per-cpu": self.memory_per_core_mb}
        if self.memory_mb:
            return {"mem": self.memory_mb}
        is_left_to_site = {"memory_mb", "memory_per_core_mb"} & self.model_fields_set
        return {} if is_left_to_site else {"mem": _MEMORY_PER_CORE_MB * self.cores}


class Workers(JobSize):
    """A job has one worker process for each of its cores."""

    minimum: int = Field(default=0, ge=0)  # Slurm jobs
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


class ClusterSettings(Site):
    mode: Literal["shared", "per_job", "existing", "none"] = "shared"
    scatter: Literal["auto", "always"] = "auto"
    interface: Word | None = None
    scheduler_interface: Word | None = None
    worker_interface: Word | None = None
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

    def sbatch_options(self, job: JobSize, longer: int = 1, larger: int = 1) -> Options:
        """With so many times its time and its memory."""
        return {
            **self.site_options(),
            **job.site_options(),
            **{name: str(larger * size) for name, size in job.memory_options().items()},
            "time": str(longer * job.minutes),
            "cpus-per-task": str(job.cores),
        }
