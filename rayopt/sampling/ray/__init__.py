"""The pool of Ray actors. Nothing else in rayopt imports Ray."""
