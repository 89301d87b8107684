from typing import Literal, final, type_check_only

class SkipStatement(BaseException): ...

@final
@type_check_only
class StatementSkippedType:
    def __bool__(self) -> Literal[False]: ...

StatementSkipped: StatementSkippedType
