"""What an expression in a formula may hold. Nothing else is evaluated for a formula that came from a file."""

import ast
from typing import Literal

from formulaic.transforms import TRANSFORMS

from jaxnet.formula.expression import function_name

# NumPy's functions may be written bare or with `np.`. They work on each row by itself.
ROW_WISE = {
    *("abs", "absolute", "fabs", "sign", "sqrt", "cbrt", "square", "hypot"),
    *("exp", "exp2", "expm1", "log", "log1p", "log2", "log10", "sinh", "cosh", "tanh", "arcsinh"),
    *("sin", "cos", "tan", "arcsin", "arccos", "arctan", "arctan2", "radians", "deg2rad"),
    *("floor", "ceil", "trunc", "rint", "round", "minimum", "maximum", "clip", "where"),
    *("isin", "digitize", "logical_and", "logical_or", "logical_not", "logical_xor", "isclose"),
}
OPERATORS: dict[str, type[ast.operator]] = {
    "add": ast.Add,
    "subtract": ast.Sub,
    "multiply": ast.Mult,
    "divide": ast.Div,
    "power": ast.Pow,
    "mod": ast.Mod,
    "floor_divide": ast.FloorDiv,
}
# These summarise a whole column, as functions or as methods.
_SUMMARIES = ("mean", "median", "std", "var", "min", "max", "sum", "quantile", "percentile")
SUMMARIES = {*_SUMMARIES, *(f"nan{name}" for name in _SUMMARIES), "average", "ptp", "nunique"}
# Formulaic's own. The first learn their centres, scales or knots from a whole column.
LEARNED = {"center", "scale", "standardize", "poly", "bs", "cc", "cr", "cs"}
CODINGS = {"C", "hashed"}
CONTRASTS = {name for name, value in TRANSFORMS.items() if isinstance(value, type) and name != "contr"}
METHODS = {"abs", "astype", "between", "clip", "isin", "round"}
CONSTANTS = {"pi", "e", "inf", "nan"}
TYPES = {"bool": bool, "float": float, "int": int, "str": str}
BARE = {*ROW_WISE, *OPERATORS, *SUMMARIES, *LEARNED, *CODINGS, *CONTRASTS, "I", "exp10", "lag"}

Kind = Literal[
    "row-wise", "operator", "summary", "learned", "coding", "contrast", "method", "identity", "model"
]
_VALUES = ast.Name | ast.Constant | ast.List | ast.Tuple | ast.Set | ast.keyword
_OPERATIONS = ast.UnaryOp | ast.BoolOp | ast.Compare | ast.IfExp


def kind_of_call(call: ast.Call) -> Kind | None:
    """None if the call is beyond the syntax. An unknown bare name is left to the model, which refuses it."""
    name = str(function_name(call))
    if any(keyword.arg in (None, "out") or str(keyword.arg).startswith("_") for keyword in call.keywords):
        return None
    match call.func:
        case ast.Attribute(value=ast.Name(id="contr")):
            return "contrast" if _is_contrast(name) else None
        case ast.Attribute(value=ast.Name(id="np")) | ast.Name():
            tables: dict[Kind, object] = {"row-wise": ROW_WISE, "operator": OPERATORS, "summary": SUMMARIES}
            if isinstance(call.func, ast.Name):
                tables |= {"learned": LEARNED, "coding": CODINGS, "contrast": CONTRASTS, "identity": {"I"}}
            found = next((kind for kind, names in tables.items() if name in names), None)  # type: ignore[operator]
            if found is None and isinstance(call.func, ast.Name):
                return "row-wise" if name == "exp10" else None if name in TRANSFORMS else "model"
            return found
        case ast.Attribute():
            return "summary" if name in SUMMARIES else "method" if name in METHODS else None
    return None


def is_allowed(node: ast.AST) -> bool:
    """Whether this node itself is in the syntax, whatever its children are."""
    match node:
        case ast.Call():
            return kind_of_call(node) is not None
        case ast.Attribute(value=ast.Name(id="np")):
            return node.attr in CONSTANTS
        case ast.Attribute(value=ast.Name(id="contr")):
            return _is_contrast(node.attr)
        case ast.BinOp():
            return not isinstance(node.op, ast.MatMult | ast.LShift | ast.RShift)
    return isinstance(node, _VALUES | _OPERATIONS)


def operands(node: ast.AST) -> list[ast.expr]:
    """The expressions that a node is computed from. The name of a function or a module is none."""
    match node:
        case ast.Call(func=function, args=arguments, keywords=keywords):
            owner = operands(function) if isinstance(function, ast.Name | ast.Attribute) else [function]
            return [*owner, *arguments, *(each.value for each in keywords)]
        case ast.Attribute(value=ast.Name(id="np" | "contr")):
            return []
    return [child for child in ast.iter_child_nodes(node) if isinstance(child, ast.expr)]


def beyond_syntax(tree: ast.expr) -> ast.expr | None:
    """The first part of the expression that is not allowed, if there is one."""
    return next(filter(None, map(beyond_syntax, operands(tree))), None) if is_allowed(tree) else tree


def _is_contrast(name: str) -> bool:
    return not name.startswith("_") and isinstance(vars(TRANSFORMS["contr"]).get(name), type)
