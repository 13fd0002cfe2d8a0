"""Other tools' files, which are refused by name and with the way forward."""

import re
from pathlib import Path

from riskmdp.errors import FileError
from riskmdp.formats.files import kind_of
from riskmdp.text import printable

_EXPORT = "Have PRISM write it out with -exportmodel model.all, or Storm with --exportbuild model.drn, and read that."
_TABULATE = "List its outcomes in a table, or build it in Python with Model.from_function."
_LOAD = "Load it in Python and pass its contents to Model.from_arrays or Model.from_table, or save it as CSV."

# The format, its suffixes, how its content starts or what it holds, and the way forward.
_FORMATS = [
    ("a MATLAB file", ".mat", rb"\AMATLAB ", _LOAD),
    ("a NumPy file", ".npy .npz", rb"\A\x93NUMPY|(?s:\APK\x03\x04.{26}[^/\0]{1,80}\.npy)", _LOAD),
    ("an HDF5 or JLD2 file", ".h5 .hdf5 .jld .jld2", rb"\A\x89HDF|\AHDF5-based Julia", _LOAD),
    ("a Python pickle", ".pkl .pickle", rb"\A\x80[\x02-\x05]", _LOAD),
    ("an R data file", ".rds .rdata .rda", rb"\A(RD[AX][23]\n|X\n\0\0\0)", "Save its outcomes with write.csv."),
    ("a Storm DRN file", "", rb"^@type:", "End its name with .drn."),
    ("a model checker's transitions", "", rb"\A(mdp|dtmc|ctmc)\s+[0-9]|\A# Transitions", "End its name with .tra."),
    ("an MRMC model", "", rb"\ASTATES [0-9]", "Put dtmc or ctmc in place of its counts, and number states from 0."),
    ("a JANI model", ".jani", rb'"jani-version"', "Have Storm write it out with --exportbuild model.drn."),
    ("a model in the PRISM language", ".prism .pm .nm .sm", rb"^[ \t]*endmodule\b", _EXPORT),
    ("a Modest model", ".modest", None, "Convert it to JANI, and have Storm write that out with --exportbuild."),
    ("a partially observed model (POMDP)", ".pomdp .pomdpx .dpomdp", rb"^observations *:|<pomdpx", _TABULATE),
    ("a model in Cassandra's format", ".mdp", rb"^values *: *(reward|cost)", _TABULATE),
    ("an RDDL model", ".rddl", rb"^[ \t]*(pvariables|non-fluents \S+)\s*\{", _TABULATE),
    ("a PDDL or PPDDL model", ".pddl .ppddl", rb"^[ \t]*\(define\s*\((domain|problem)", _TABULATE),
    ("a SPUDD model", ".spudd", rb"^\(variables\b", _TABULATE),
    ("a TreeAge model", ".trex", None, _TABULATE),
    ("a JSON file", ".json .jsonl", rb"\A\s*(\[\s*)*(\{\s*\"|\[\s*[0-9])", _LOAD),
    ("an XML or HTML file", ".xml .html", rb"(?i:\A\s*<(\?xml|!doctype|html))", "Save its table as CSV or .xlsx."),
    ("a Git LFS pointer", "", rb"\Aversion https://git-lfs", "Fetch the file itself with git lfs pull."),
]


def refuse_foreign(path: Path, data: bytes, *, by_name: bool = True) -> None:
    """A table may have any name, so go `by_name` only once the file is known to hold none."""
    top = data[: 1 << 18].removeprefix(b"\xef\xbb\xbf")
    by_content = [entry for entry in _FORMATS if entry[2] and re.search(entry[2], top, re.MULTILINE)]
    named = [entry for entry in _FORMATS if by_name and kind_of(path) in entry[1].split()]
    for name, _, _, advice in by_content or named:
        raise FileError(f"{printable(path)} is {name}, which riskmdp does not read as it is. {advice}")
