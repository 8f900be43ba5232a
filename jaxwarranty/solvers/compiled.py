def keep_compiled_code() -> None:
    pass
