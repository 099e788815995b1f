"""Nipype workflow builders."""

from ours_neuro.workflows.builders import init_group_wf, init_participant_wf

__all__ = ["init_group_wf", "init_participant_wf"]
