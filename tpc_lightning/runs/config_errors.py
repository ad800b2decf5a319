"""jsonargparse's errors, which list every type that it tried, cut down to the key, the cause and the fix."""

import re

from tpc_lightning.layers.part import Part

from .config_files import suggestion

_TYPES = {
    "int": "a whole number",
    "float": "a number",
    "bool": "true or false",
    "str": "text",
    "NoneType": "null",
    "list": "a list in brackets",
    "collections.abc.Sequence": "a list in brackets",
}


def _no_class_chosen(section: str) -> str:
    return (
        "Start with a config, such as --config files for your own data; the command `list` shows the others. "
        f"So far, nothing chooses a class for {section}."
    )


def one_line(message: str, known: list[str]) -> str:
    """Reduce a jsonargparse error to one line.

    `known` are the parser's dotted keys. Those of the chosen memory and data module are not among them.
    """
    path = [key for key in re.findall(r"""(?:Parser key|Group) ["']([^"']+)""", message) if key != "config"]
    setting = ".".join(dict.fromkeys(path)).replace(".init_args", "")
    # With no class, the parser tries a key on the base class.
    if re.search(r"class_path '[\w.]+\.LightningDataModule'", message):
        return _no_class_chosen(setting)
    if re.search(r"class_path '[\w.]+\.LRScheduler'", message):
        return "The scheduler's keys need its class before them, such as --lr_scheduler StepLR."
    if unknown := re.search(r"[Oo]ption '([^']+)'(?: is not accepted|$)|unrecognized arguments: -*([^\s=]+)", message):
        key = ".".join(filter(None, [setting, *unknown.groups()]))
        if key.startswith(("data.", "model.memory.", "lr_scheduler.")):
            return f"There is no setting {key} in the chosen class; --print_config lists those that there are."
        siblings = [name for name in known if name.rpartition(".")[0] == key.rpartition(".")[0]]
        return f"There is no setting {key}; {suggestion(key, siblings or [name for name in known if '.' not in name])}"
    if re.search(r"arguments are required: (model\.memory|data)\b|\.(Memory|SequenceDataModule) is abstract", message):
        return _no_class_chosen(setting or message.rpartition(": ")[2].replace(", ", " or for "))
    if missing := re.search(r"arguments are required: (.+)", message):
        keys = [".".join(filter(None, [setting, name])) for name in missing[1].split(", ")]
        return f"A value is missing; add {' and '.join(f'--{key}' for key in keys)}."
    if name := re.search(r"Expected a dot import path string: (\S+)", message):
        if part := Part.built_in.get(setting.rpartition(".")[2], {}).get(name[1]):
            return (
                f"{setting} is {name[1]}, a short name with no settings; put --{setting} {part.__name__} before them."
            )
        return (
            f"{setting} is {name[1]}, which is no class of ours; check its spelling, or give your own as module.Class."
        )
    value = re.search(r"(?:Given|Got) value: (.*)", message)
    kinds = re.findall(r"Expected a (?:<class '([\w.]+)'>|typing\.Literal\['(\w+)'\])", message)
    wanted = dict.fromkeys(literal or _TYPES[kind] for kind, literal in kinds if literal or kind in _TYPES)
    if setting == "seed_everything":
        wanted = {_TYPES["int"]: None}
    if setting and value and list(wanted) not in ([], ["null"]):
        return f"{setting} is {value[1]}; set it to {' or '.join(each for each in wanted if each != 'null')}."
    causes = [
        line.strip(" -")
        for line in message.splitlines()
        if not re.search(r"Union|Subtypes|Errors:|NoneType|Given value", line)
    ]
    return " ".join(filter(None, causes))
