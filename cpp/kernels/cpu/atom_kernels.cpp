// Compiled once for each instruction set, with MLIP_TARGET naming it.

// The loops are flattened, and GCC would stop that at the lambdas in an always_inline function.
#define MLIP_INLINE inline

#include "kernels/cpu/atom_lanes.h"
#include "kernels/kernel_set.h"

namespace torchmlip::MLIP_TARGET {

template <class T>
constexpr KernelsOverAtoms<T> kOverAtoms = {
    LayerKernels<T>::template from<OnSimdLanes<T, false>::template Loops>(),
    LayerKernels<T>::template from<OnSimdLanes<T, true>::template Loops>(),
    ListKernels<T>::template from<OnSimdLanes<T, false>::template Loops>(), atom_scratch_bytes<T>};

extern const KernelsOverAtoms<float> kFloatAtoms = kOverAtoms<float>;
extern const KernelsOverAtoms<double> kDoubleAtoms = kOverAtoms<double>;

}  // namespace torchmlip::MLIP_TARGET
