"""Policies: look-up tables and controllers with memory. They run, and are saved, without a model."""

from riskmdp.policies.chain import Chain, Layer
from riskmdp.policies.controller import Controller
from riskmdp.policies.markov import MarkovPolicy, Rule
from riskmdp.policies.policy import Agent, Policy
from riskmdp.policies.storage import load_policy

__all__ = ["Agent", "Chain", "Controller", "Layer", "MarkovPolicy", "Policy", "Rule", "load_policy"]
