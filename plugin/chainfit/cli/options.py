"""The flags that say which cluster to use and how to plan, declared once for every command."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import cached_property, wraps
from pathlib import Path
from typing import Annotated, Any, get_args

import typer

from chainfit.adapter import Adapter, Source, connect
from chainfit.cli.output import say
from chainfit.errors import InputError
from chainfit.files.loading import from_data, load_settings
from chainfit.files.topology import Overlay, load_topology
from chainfit.model.chain import Metadata
from chainfit.model.settings import PolicyName, Settings
from chainfit.model.wording import suggest
from chainfit.overlaid import overlaid

POLICIES = get_args(PolicyName)


def _source_option(*names: str, help: str, metavar: str | None = None) -> Any:
    return typer.Option(*names, help=help, metavar=metavar, rich_help_panel="Source")


Files = Annotated[
    list[Path], typer.Argument(metavar="FILE...", help="Files, folders, or - for standard input.")
]
ConfigFile = Annotated[Path | None, typer.Option("--config", metavar="FILE", help="Settings.")]
PolicyOption = Annotated[
    str | None,
    typer.Option(
        "--policy", metavar="NAME", help=f"{', '.join(POLICIES)}.", autocompletion=lambda: POLICIES
    ),
]
Inventories = Annotated[
    list[Path] | None,
    _source_option(
        "--inventory", metavar="FILE", help="An Inventory or a kubectl dump. May be repeated."
    ),
]
TopologyFile = Annotated[
    Path | None,
    _source_option(
        "--topology", metavar="FILE", help="Racks, links, power and prices to lay over it."
    ),
]


def settings_from(config: Path | None, policy: str | None = None) -> Settings:
    settings = load_settings(config) if config else Settings()
    if policy is None:
        return settings
    if policy not in POLICIES:
        raise InputError(f"--policy: there is no policy {policy!r}; {suggest(policy, POLICIES)}")
    return settings.model_copy(update={"policy": policy})


@dataclass
class Cluster:
    inventory: Inventories = None
    state: Annotated[
        Path | None, _source_option("--state", metavar="FILE", help="What the mock has deployed.")
    ] = None
    kubernetes: Annotated[bool, _source_option("--kubernetes", help="A live cluster.")] = False
    kubeconfig: Annotated[
        Path | None, _source_option("--kubeconfig", metavar="FILE", help="As for kubectl.")
    ] = None
    context: Annotated[
        str | None, _source_option("--context", metavar="NAME", help="As for kubectl.")
    ] = None
    openstack: Annotated[bool, _source_option("--openstack", help="A live cloud.")] = False
    os_cloud: Annotated[
        str | None, _source_option("--os-cloud", metavar="NAME", help="An entry of clouds.yaml.")
    ] = None
    adapter: Annotated[
        str | None,
        _source_option("--adapter", metavar="NAME", help="An adapter from another package."),
    ] = None
    namespace: Annotated[
        str | None,
        _source_option("--namespace", "-n", metavar="NAME", help="For chains that name none."),
    ] = None
    topology: TopologyFile = None
    config: ConfigFile = None

    @cached_property
    def source(self) -> Source:
        chosen = {
            "mock": self.inventory,
            "kubernetes": self.kubernetes,
            "openstack": self.openstack,
        }
        names = [name for name, given in chosen.items() if given] + (
            [self.adapter] if self.adapter else []
        )
        if len(names) != 1:
            raise InputError("name one source: --inventory FILE, --kubernetes or --openstack")
        for flag, value, needs, given in (
            ("--state", self.state, "--inventory", self.inventory),
            ("--kubeconfig", self.kubeconfig, "--kubernetes", self.kubernetes),
            ("--context", self.context, "--kubernetes", self.kubernetes),
            ("--os-cloud", self.os_cloud, "--openstack", self.openstack),
        ):
            if value and not given:
                raise InputError(f"{flag} goes with {needs}")
        if self.namespace:
            from_data(Metadata, {"name": "any", "namespace": self.namespace})
        return Source(
            names[0],
            namespace=self.namespace,
            inventories=tuple(self.inventory or ()),
            state=self.state,
            kubeconfig=self.kubeconfig,
            context=self.context,
            cloud=self.os_cloud,
        )

    @cached_property
    def overlay(self) -> Overlay | None:
        return load_topology(self.topology) if self.topology else None

    @contextmanager
    def connected(self, settings: Settings, writing: bool = False) -> Iterator[Adapter]:
        if writing and self.inventory and not self.state:
            raise InputError("the mock needs --state FILE to keep what is done to it")
        if self.state and not writing and not self.state.exists():
            say(f"warning: there is no {self.state} yet, so the mock runs nothing")
        overlay = self.overlay
        with closing(connect(self.source, settings)) as adapter:
            yield overlaid(adapter, overlay)


def on_cluster(command: Callable[..., None]) -> Callable[..., None]:
    """Shows typer the fields of Cluster as flags, in place of the command's first parameter."""
    own = list(inspect.signature(command).parameters.values())[1:]
    shared = inspect.signature(Cluster).parameters

    @wraps(command)
    def run(**arguments: Any) -> None:
        command(Cluster(**{name: arguments.pop(name) for name in shared}), **arguments)

    parameters = [p.replace(kind=p.KEYWORD_ONLY) for p in (*own, *shared.values())]
    run.__dict__["__signature__"] = inspect.Signature(parameters)
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run
