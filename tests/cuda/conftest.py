import os

# These need the stand-in libraries in their own process, where torch and vLLM would take them
# for real. test_over_the_stand_in.py runs them apart.
collect_ignore = [] if "STANDIN_NODE" in os.environ else ["inside"]
