"""Train a model by a recipe. The same command again resumes."""

import argparse
import signal

from jaxroi.cli import options
from jaxroi.cli.reporting import report_error
from jaxroi.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("recipe", metavar="RECIPE", help="a built-in name, such as lite, or a TOML file")
    parser.add_argument("--data", required=True, metavar="FOLDER", help="images or ArrayRecord files, at any depth")
    parser.add_argument("--out", required=True, metavar="FOLDER", help="for checkpoints and logs; --model opens it")
    parser.add_argument("--steps", type=int, metavar="N", help="stretch or squeeze the schedule to N steps in all")
    parser.add_argument("--save-every", type=int, metavar="N", help="steps between checkpoints")
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="change the recipe, as in batch_size=4, init=lite-1, main.crop=128 or model.remat=true",
    )
    hosts = parser.add_argument_group("several hosts", "Run the command on each, with --out on a shared file system.")
    hosts.add_argument("--coordinator", metavar="HOST:PORT", help="where process 0 listens")
    hosts.add_argument("--processes", type=int, metavar="N", help="how many processes there are")
    hosts.add_argument("--process-id", type=int, metavar="I", help="which one this is, from 0")
    hosts.add_argument(
        "--detect-cluster",
        action="store_true",
        help="let JAX find those three from Slurm, Open MPI, Kubernetes or a cloud's metadata server",
    )


def _join_hosts(args: argparse.Namespace) -> None:
    import jax

    given = [value is not None for value in (args.coordinator, args.processes, args.process_id)]
    if not (any(given) or args.detect_cluster):
        return
    if not (all(given) or args.detect_cluster):
        raise InputError("--coordinator, --processes and --process-id go together, unless --detect-cluster is given")
    if args.coordinator is not None and not args.coordinator.partition(":")[2].rpartition(":")[2].isdecimal():
        raise InputError(f"--coordinator must be HOST:PORT, not {args.coordinator!r}")
    try:
        jax.distributed.initialize(
            args.coordinator,
            args.processes,
            args.process_id,
            cluster_detection_method=None if args.detect_cluster else "deactivate",
            # By default JAX listens on every interface.
            coordinator_bind_address=args.coordinator if (args.coordinator or "").startswith("127.") else None,
        )
    except (ValueError, RuntimeError) as error:
        raise InputError(f"cannot join the other hosts: {error}") from error


def run(args: argparse.Namespace) -> int:
    from jaxroi.training import PreemptedError, read_recipe, train

    flags = [f"{key}={value}" for key in ("steps", "save_every") if (value := getattr(args, key)) is not None]
    recipe = read_recipe(args.recipe, args.set + flags)
    options.keep_compiled_programs()
    _join_hosts(args)
    try:
        train(recipe, args.data, args.out)
    except PreemptedError as error:
        report_error(error)
        return 128 + signal.SIGTERM
    print(f"{args.out}: trained to step {recipe.steps}; use it with --model {args.out}")
    return 0
