// Compiled once for each instruction set, with MLIP_TARGET naming it.
#include "kernels/cpu/edge_walks.h"
#include "kernels/cpu/pair_factors.h"
#include "kernels/cpu/rows.h"

namespace torchmlip::MLIP_TARGET {

template <class T>
constexpr StepKernels<T> kStepKernelsOf = {
    .copy_rows = copy_rows<T>,
    .move_rows = copy_rows<T>,
    .clear_rows = clear_rows<T>,
    .sum_rows = sum_rows<T>,
    .round_sums = round_sums<T>,
    .multiply = multiply_rows<T>,
    .dot = dot_rows<T>,
    .scale = scale_rows<T>,
    .project = project_rows<T>,
    .activate = activate<T>,
    .read_out = read_out<T>,
    .direct_forces = direct_forces<T>,
    .factored_scratch_bytes = factored_scratch_bytes<T>,
    .factored_forward = factored_forward<T>,
    .factored_backward = factored_backward<T>,
    .start_edges = start_edges<T>,
    .handover = kEdgeTermPasses<T, Handover, HandoverBody>,
    .mean_binding = kEdgeTermPasses<T, MeanBinding, MeanBindingBody>,
    .added_core = kEdgeTermPasses<T, AddedCore<T>, AddedCoreBody>,
    .neighbor_cap = kEdgeTermPasses<T, NeighborCap<T>, NeighborCapBody>,
    .sum_forces = sum_forces<T>};

extern const StepKernels<float> kFloatSteps = kStepKernelsOf<float>;
extern const StepKernels<double> kDoubleSteps = kStepKernelsOf<double>;

}  // namespace torchmlip::MLIP_TARGET
