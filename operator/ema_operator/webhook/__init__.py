"""The admission webhook, which turns an annotated pod into a member."""
