"""rdata's parser, held to our limits. It only decodes: R code in a file is never evaluated."""

import re
from typing import Any

from jaxbridge._files import limits

# save() writes the first line; saveRDS() begins at the second.
R_HEADER = re.compile(rb"(RD[XA][23]\r?\n)?(?:(X)\n(?=\0\0\0)|A\r?\n(?=[23]\r?\n\d{6}))")


def parse_r(content: bytes, source: str) -> Any:
    """The file's root object, as rdata represents it."""
    # rdata's public functions take no limits, so its parser classes are extended instead.
    from rdata.parser import DEFAULT_ALTREP_MAP
    from rdata.parser._ascii import ParserASCII
    from rdata.parser._parser import get_altrep_name
    from rdata.parser._xdr import ParserXDR

    header = R_HEADER.match(content)
    if header is None:
        raise ValueError("not a format that R writes by default")
    objects = limits.Budget(source, "R objects", limits.MAX_R_OBJECTS)
    values = limits.Budget(source, "values", 2 * limits.MAX_CELLS)
    base: Any = ParserXDR if header[2] else ParserASCII

    class BoundedParser(base):
        def parse_R_object(self, *args: Any, **kwargs: Any) -> Any:
            objects.spend(1)
            return super().parse_R_object(*args, **kwargs)

        def _parse_array_values(self, dtype: Any, length: int) -> Any:
            values.spend(length)
            array = super()._parse_array_values(dtype, length)
            if len(array) != length:
                raise EOFError
            return array

        def _parse_bytecode(self, references: Any, repeated: Any = None) -> Any:
            if repeated is None:
                objects.spend(count := self.parse_int())
                repeated = [None] * count
            return super()._parse_bytecode(references, repeated)

        def expand_altrep_to_object(self, info: Any, state: Any) -> Any:
            name = get_altrep_name(info)
            if name.startswith(b"compact_"):  # 1:n is stored as its length, start and step
                length, _, step = state.value
                if length < 0 or abs(step) != 1:
                    raise ValueError("not a sequence that R writes")
                values.spend(int(length))
            elif name == b"deferred_string":
                objects.spend(len(state.value[0].value))
            return super().expand_altrep_to_object(info, state)

    body = memoryview(content)[header.end() :]
    parser = BoundedParser(body, expand_altrep=True, altrep_constructor_dict=DEFAULT_ALTREP_MAP)
    root = parser.parse_all().object
    parser.check_complete()
    return root
