"""A command's --help: short, and in groups by what the options are for."""

import argparse
import re
from textwrap import fill
from typing import Any, NoReturn

from cvarlp.support._errors import ModelError

_GROUPS = {
    "the table": "--column --sheet --observed --prior --rewards --quantity --weight",
    "the problem": "--start --horizon --discount --discount-rate --goal --terminal-value --cost",
    "the aim": "--alpha --confidence --mean-weight --var --target --cvar-limit --mean-at-most --mean-at-least",
    "checking the plan": "--compare --draws",
    "the output": "--report --title --compare-name --unit --policy --save --plot --output --json",
}
# These are only named, unless all is asked for.
_SELDOM = {
    "other sources": "--maximize --constant --idoutcome --encoding --env",
    "the work": "--tol --time-limit --max-memory --threads --seed --no-baseline",
    "the solver": "--method --bins --budgets --solver --cold",
}
_OF_THE_GRID = "verify", "export"  # For these commands the solver's options are the usual ones.


class _HelpAll(argparse.Action):
    def __call__(self, parser: Any, *_: Any, **__: Any) -> None:
        print(parser.format_help(whole=True), end="")
        parser.exit()


class Parser(argparse.ArgumentParser):
    """A parser whose errors are `ModelError`s."""

    def error(self, message: str) -> NoReturn:
        if re.match(r"argument --(alpha|confidence): expected a share .*\.[A-Za-z]+'$", message):
            message += "; that option takes several numbers, so put the files before it"
        raise ModelError(f"{message} (see {self.prog} --help)")

    def add_help_all(self) -> None:
        self.add_argument("--help-all", action=_HelpAll, nargs=0, help="describe every option")

    def format_help(self, whole: bool = False) -> str:
        left = {action.option_strings[-1]: action for action in self._actions if action.option_strings}
        if left.pop("--help-all", None) is None:
            return super().format_help()
        del left["--help"]
        named = [action for action in self._actions if not action.option_strings]
        sections = {"arguments": named}
        for title, flags in (_GROUPS | _SELDOM).items():
            sections[title] = [left.pop(flag) for flag in flags.split() if flag in left]
        sections["this command"] = list(left.values())
        usual = "the solver" if self.prog.endswith(_OF_THE_GRID) else ""
        hidden = [] if whole else [a for title in _SELDOM if title != usual for a in sections.pop(title)]
        formatter = argparse.HelpFormatter(self.prog, max_help_position=32)
        formatter.add_usage(f"%(prog)s {' '.join(str(action.metavar) for action in named)} [options]", [], [])
        formatter.add_text(self.description)
        for title, actions in sections.items():
            formatter.start_section(title)
            formatter.add_arguments(actions)
            formatter.end_section()
        more = f"--help-all also describes: {' '.join(action.option_strings[-1] for action in hidden)}"
        return formatter.format_help() + (f"\n{fill(more, 78, break_on_hyphens=False)}\n" if hidden else "")
