"""The estimators. Private: import them from streamrff."""
