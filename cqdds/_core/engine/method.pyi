from cqdds._methods.settings import Settings, Task

class Method:
    def __init__(self, task: Task, settings: Settings) -> None: ...
