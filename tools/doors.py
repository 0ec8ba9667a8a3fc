"""An import-linter contract: from outside a package, only its `__init__.py` may be imported."""

from importlinter import Contract, ContractCheck, fields, output


class Doors(Contract):
    packages = fields.ListField(subfield=fields.StringField())
    """Every package beneath these has a door. Their own top-level modules are shared."""

    def check(self, graph, verbose):
        found = [
            (importer, module)
            for root in self.packages
            for module in sorted(graph.find_descendants(root))
            if not graph.find_children(module) and (package := module.rpartition(".")[0]) != root
            for importer in sorted(graph.find_modules_that_directly_import(module))
            if not f"{importer}.".startswith(f"{package}.") and not self._is_offered(graph, package, module)
        ]
        return ContractCheck(kept=not found, metadata={"imports": found})

    @staticmethod
    def _is_offered(graph, package, module):
        """A door may offer a whole module, as `messages` does with `limits`."""
        lines = (one["line_contents"] for one in graph.get_import_details(importer=package, imported=module))
        return any(line.startswith(f"from {package} import") for line in lines)

    def render_broken_contract(self, check):
        for importer, module in check.metadata["imports"]:
            output.print_error(f"{importer} imports {module}; use the package's __init__.py", bold=False)
