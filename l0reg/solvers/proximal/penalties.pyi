class Penalty:
    alpha: float
    l1: float
    l0: float
    concavity: float
    def __init__(self, alpha: float, l1: float = 0) -> None: ...

class L0Penalty(Penalty):
    def __init__(self, l0: float, l1: float) -> None: ...

class McpPenalty(Penalty):
    def __init__(self, alpha: float, gamma: float) -> None: ...

class ScadPenalty(Penalty):
    def __init__(self, alpha: float, gamma: float) -> None: ...
