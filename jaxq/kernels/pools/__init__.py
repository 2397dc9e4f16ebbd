"""The recursion of a pool of servers, run forward under the true law or a twist."""
