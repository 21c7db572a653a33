"""Train a model by a recipe. The same command again resumes."""

import argparse

from jaxroi.cli import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("recipe", metavar="RECIPE", help="a built-in name, such as lite, or a TOML file")
    parser.add_argument("--data", required=True, metavar="FOLDER", help="images, at any depth")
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


def run(args: argparse.Namespace) -> None:
    from jaxroi.training import read_recipe, train

    flags = [f"{key}={value}" for key in ("steps", "save_every") if (value := getattr(args, key)) is not None]
    recipe = read_recipe(args.recipe, args.set + flags)
    options.keep_compiled_programs()
    train(recipe, args.data, args.out)
    print(f"{args.out}: trained to step {recipe.steps}; use it with --model {args.out}")
