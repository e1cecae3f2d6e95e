"""Every message's code, by severity. A code is a released name: docs/messages.md explains each."""

from typing import Literal

Severity = Literal["invalid", "biased", "imprecise", "note"]

CODES: dict[Severity, tuple[str, ...]] = {
    # The numbers do not answer the question.
    "invalid": ("future_column", "treatment_unused", "repeated_shift", "single_interval"),
    # They may be off by more than their intervals allow.
    "biased": (
        # The data
        *("likely_missing_code", "missing_as_level", "labels_differ", "no_time_zone"),
        *("outside_bounds", "otherwise_contradicted", "derived_drifts", "stale_first_value"),
        *("unknown_eligibility", "outside_cohort", "limit_as_missing"),
        *("code_misses_records", "short_look_back", "records_after_death"),
        # Time and follow-up
        *("blank_first_rows", "first_value_later", "first_treatment_unrecorded"),
        *("measured_in_interval", "measured_after_treatment", "coarse_grid", "rounded_follow_up"),
        *("event_after_exit", "long_silence", "no_exit", "death_as_censoring"),
        *("no_time_of_day", "start_on_exit", "immortal_time", "repeating_id"),
        # Models and strategies
        *("model_lacks_terms", "family_misfit"),
        *("natural_course_drifts", "estimators_disagree", "unestimable_term", "lag_stand_in"),
        *("sequential_terms", "listed_after_treatment", "subgroup_unmodelled", "learner_bootstrap"),
        *(
            "no_followers",
            "unlikely_strategy",
            "dose_out_of_range",
            "identical_strategies",
            "baseline_is_assigned",
        ),
        # Weights
        *("weights_floored", "weights_unrepresentative", "weights_unbalanced", "weights_truncated"),
        # Imputation
        *("never_recorded", "imputer_ignores_terms", "imputer_long_gaps"),
        *("imputation_unsettled", "imputation_stuck"),
        # Coverage studies, and folders from before messages had codes
        *("simulated_bias", "simulated_undercoverage", "unranked_warning"),
    ),
    # There are too few events, followers or replicates.
    "imprecise": (
        *("few_followers", "few_at_first", "few_weighted_events", "small_effective_sample"),
        *("few_clusters", "undefined_ratio", "undefined_estimate", "failed_replicates"),
        *("few_bootstraps", "few_imputations", "few_iterations", "simulation_noise"),
        *("few_events", "interval_method", "estimate_withheld"),
    ),
    # What was done.
    "note": (
        *("file_reading", "column_coding", "people_left_out", "data_not_used", "counted_missing"),
        *("follow_up", "late_entry", "treatment_timing", "derived_variable", "target_population"),
        *("model_terms", "imputation", "intervals", "comparison_skipped", "eligibility_differs"),
        *("trials", "dated_records", "withheld", "execution", "coverage_limits", "unranked_note"),
    ),
}
SEVERITY_OF = {code: severity for severity, codes in CODES.items() for code in codes}
