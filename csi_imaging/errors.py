"""The one error that users are meant to see."""


class InputError(ValueError):
    """Input that cannot be used. The message names the cause and the cure.

    Parameters
    ----------
    cause : str
        What is wrong. It is kept as an attribute.
    cure : str
        What to do about it. It is kept too.

    Examples
    --------
    >>> import csi_imaging as csi
    >>> try:
    ...     csi.Settings(samples=1)
    ... except csi.InputError as error:
    ...     print(error.cure)
    Give 2 or more
    """

    def __init__(self, cause: str, cure: str) -> None:
        super().__init__(cause, cure)
        self.cause = cause
        self.cure = cure

    def __str__(self) -> str:
        return f"{self.cause.rstrip('.')}. {self.cure.rstrip('.')}."
