from small_night import changed, model, model_of, night, paper, ragged  # noqa: F401
