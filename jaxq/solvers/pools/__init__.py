"""Pools of servers that have exact solutions."""
