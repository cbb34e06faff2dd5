"""What Ibis leaves undone in a query for SQL Server."""

from sqlglot import exp


def for_sql_server(query: exp.Expr) -> exp.Expr:
    """Text constants become Unicode. Conditions become bits, and bits conditions, where their place asks for it."""
    for node in reversed(list(query.walk())):
        if node.is_string:
            node.replace(exp.National(this=node.name))
        if isinstance(node, exp.Paren) or is_condition(node) == wants_condition(node):
            continue
        if is_condition(node):
            node.replace(exp.case().when(node.copy(), "1").when(exp.not_(exp.paren(node)), "0"))
        else:
            node.replace(exp.paren(node).eq(1))
    return query


def is_condition(node: exp.Expr) -> bool:
    return isinstance(node, exp.Predicate | exp.Connector | exp.Not | exp.RegexpLike)


def wants_condition(node: exp.Expr) -> bool:
    while isinstance(node.parent, exp.Paren):
        node = node.parent
    if isinstance(node.parent, exp.If):
        # The branches of CASE x WHEN hold values.
        case = node.parent.parent
        return node.arg_key == "this" and not (node.parent.arg_key == "ifs" and case and case.this)
    return isinstance(node.parent, exp.Connector | exp.Not | exp.Where) or node.arg_key == "on"
