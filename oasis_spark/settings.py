"""A mapping of settings and `--set`, turned into a `Config` with every problem reported at once."""

import copy
import re
import tomllib
import typing
from collections.abc import Iterable, Mapping
from typing import Any

from pydantic import BaseModel, ValidationError

from oasis_spark.common import limits
from oasis_spark.config import Config
from oasis_spark.errors import InputError, suggestion
from oasis_spark.kinds import known_codes

Settings = dict[str, Any]

_STRINGS_AND_COMMENTS = re.compile(
    r'''"""(?:[^"\\]|\\.|"(?!""))*+(?:"{3,5})?|"(?:[^"\\\n]|\\.)*+"?'''
    r"""|'''(?:[^']|'(?!''))*+(?:'{3,5})?|'[^'\n]*+'?|#[^\n]*+""",
    re.DOTALL,
)
_LONG_KEY = re.compile(rf"(?:\.[ \t]*+[\w-]++[ \t]*+){{{limits.KEY_PARTS}}}")


def parse_toml(text: str) -> Settings:
    """Parse TOML text.

    The parser's time and memory grow with the square of a dotted key's parts, so those are counted first.
    """
    if _LONG_KEY.search(_STRINGS_AND_COMMENTS.sub(lambda found: "" if found[0][0] == "#" else "s", text)):
        raise InputError(f"has a key of over {limits.KEY_PARTS} dotted parts. No setting has more than three.")
    return tomllib.loads(text)


def merge(base: Settings, over: Mapping[str, Any]) -> Settings:
    merged = copy.deepcopy(base)
    for key, value in over.items():
        if isinstance(value, Mapping) and isinstance(merged.get(key), dict):
            # The two sizes of the pool are alternatives, so the newer replaces the older.
            if key == "compensation" and {"rate", "share"} & set(value):
                merged[key] = {k: v for k, v in merged[key].items() if k not in ("rate", "share")}
            value = merge(merged[key], value)
        merged[key] = copy.deepcopy(value)
    return merged


def _override(settings: Settings, assignment: str) -> Settings:
    key, equals, text = (piece.strip() for piece in assignment.partition("="))
    if not (equals and key):
        raise InputError(f'--set {assignment}: write it as section.key=value, such as "risk.r_max=5".')
    if key.count(".") >= limits.KEY_PARTS:
        raise InputError(f"--set {key[:100]}: has over {limits.KEY_PARTS} dotted parts. Write it as section.key=value.")
    value: Any = text  # left as text, which the model converts where it wants a number
    if text[:1] in ("[", "{", '"', "'"):
        try:
            value = parse_toml(f"value = {text}")["value"]
        except (ValueError, RecursionError):
            if text[0] in "[{":
                raise InputError(f'--set {key}: {text[:200]} is not valid TOML. Write a list as ["a", "b"].') from None
    section, *rest = key.split(".")
    if section == "arms" and rest:
        settings, which = copy.deepcopy(settings), ".".join(rest[:-1])
        arms = [arm for arm in settings.get("arms", []) if isinstance(arm, dict)]
        by_name = {str(k): arm for k, arm in enumerate(arms)} | {str(arm.get("name")): arm for arm in arms}
        if which not in by_name:
            raise InputError(
                f'--set {key}: there is no arm "{which}". Write arms.NAME.key=value.{suggestion(which, by_name)}'
            )
        by_name[which].pop({"score": "score_sql", "score_sql": "score"}.get(rest[-1], ""), None)
        by_name[which][rest[-1]] = value
        return settings
    for part in reversed(rest):
        value = {part: value}
    return merge(settings, {section: value})


def known_keys(model: type[BaseModel] = Config, prefix: str = "") -> dict[str, Any]:
    """Return every key as section.key, with its field."""
    keys: dict[str, Any] = {}
    for name, field in model.model_fields.items():
        kinds = [field.annotation, *typing.get_args(field.annotation)]
        inner = next((k for k in kinds if isinstance(k, type) and issubclass(k, BaseModel)), None)
        keys |= known_keys(inner, f"{name}.") if inner else {prefix + name: field}
    return keys


def _explain(error: Mapping[str, Any]) -> str:
    key = ".".join(map(str, error["loc"]))
    if error["type"] == "extra_forbidden":
        section = ".".join(part for part in error["loc"][:-1] if isinstance(part, str))
        keys = list(known_keys())
        near = (
            [k.removeprefix(f"{section}.") for k in keys if k.startswith(f"{section}.")]
            if section
            else [k.split(".")[0] for k in keys]
        )
        elsewhere = [k for k in keys if k.endswith(f".{error['loc'][-1]}")]
        hint = f' Did you mean "{elsewhere[0]}"?' if elsewhere else suggestion(str(error["loc"][-1]), near)
        if section and error["loc"][-1] in keys:
            hint = f' Put "{error["loc"][-1]}" at the top of the file, above the first section.'
        return f'unknown key "{key}".{hint or " The keys there are: " + ", ".join(dict.fromkeys(near)) + "."}'
    if error["type"] == "missing":
        return f'"{key}" is missing. Add it.'
    message = (
        error["msg"].removeprefix("Value error, ").replace("Input should", "It should").replace(" after validation", "")
    )
    if isinstance(error["input"], dict) or error["type"] in ("too_long", "too_short"):
        return f"{key}: {message}." if key else f"{message}."
    return f"{key} is {repr(error['input'])[:100]}. {message[0].upper()}{message[1:]}."


def with_overrides(settings: Settings, overrides: Iterable[str]) -> Settings:
    for assignment in overrides:
        settings = _override(settings, assignment)
    return settings


def build_config(settings: Settings, overrides: Iterable[str], label: str) -> Config:
    settings = with_overrides(settings, overrides)
    try:
        config = Config.model_validate(settings)
    except ValidationError as error:
        raise InputError(*(f"{label}: {_explain(problem)}" for problem in error.errors()[:50])) from None
    if unknown := [code for code in config.accept if code not in known_codes()]:
        raise InputError(
            f'{label}: accept has "{unknown[0]}", which is no finding\'s code.{suggestion(unknown[0], known_codes())}'
            " The manual's page of warnings lists them."
        )
    return config


def frozen_changes(before: Config, now: Config) -> list[str]:
    """Return the changed keys that would move members to other groups, each with both values."""

    def frozen(config: Config) -> Settings:
        keys = ("name", "measured", "shadow")
        arms = {f"arms.{k}.{key}": getattr(arm, key) for k, arm in enumerate(config.arms) for key in keys}
        return {
            "name": config.name,
            "arms": config.arm_names,
            **(arms if len(before.arms) == len(now.arms) else {}),
            "layer.name": config.layer and config.layer.name,
            "layer.range": config.layer and list(config.layer.range),
            "compensation.method": config.compensation.method,
            "compensation.rate": config.compensation.rate,
            "compensation.share": config.compensation.share,
            "edges.bipartite": config.edges.bipartite,
            "edges.undirected": config.edges.undirected,
        }

    old, new = frozen(before), frozen(now)
    return [f"{key} was {old[key]!r} and is now {new[key]!r}" for key in old if old[key] != new[key]]
