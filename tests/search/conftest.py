from small_night import changed, model, model_of, night, ragged  # noqa: F401
