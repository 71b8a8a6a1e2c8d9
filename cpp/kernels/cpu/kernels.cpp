// Compiled once for each instruction set, with MLIP_TARGET naming it.
#include "kernels/cpu/activation.h"
#include "kernels/cpu/linear.h"
#include "kernels/cpu/message.h"
#include "kernels/kernel_set.h"
#include "kernels/training_arguments.h"

#ifdef MLIP_CALLS_ROUTINES
#include "kernels/cpu/routine_calls.h"
#else
#include "kernels/cpu/convolution_backward.h"
#include "kernels/cpu/convolution_forward.h"
#include "kernels/cpu/polynomial.h"
#endif

namespace torchmlip::MLIP_TARGET {

template <class T, bool IsDual>
constexpr Passes<T> kPasses = {{convolution_forward<T, IsDual>, convolution_backward<T, IsDual>},
                               {message_forward<T, IsDual>, message_backward<T, IsDual>},
                               polynomial_forward<T, IsDual>,
                               polynomial_backward<T, IsDual>};

// From step_kernels.cpp.
extern const StepKernels<float> kFloatSteps;
extern const StepKernels<double> kDoubleSteps;
// From atom_kernels.cpp.
extern const KernelsOverAtoms<float> kFloatAtoms;
extern const KernelsOverAtoms<double> kDoubleAtoms;
// From training_kernels.cpp.
extern const TrainingKernels<float> kFloatTraining;
extern const TrainingKernels<double> kDoubleTraining;

template <class T>
constexpr Kernels<T> kernels_with(const StepKernels<T>* steps,
                                  const KernelsOverAtoms<T>* over_atoms,
                                  const TrainingKernels<T>* training) {
  return {kPasses<T, false>,
          kPasses<T, true>,
          convolution_scratch_bytes<T>,
          polynomial_scratch_bytes<T>,
          polynomial_with_slopes<T>,
          linear_product<T>,
          linear_matrix_gradient<T>,
          silu_derivative<T>,
          steps,
          over_atoms,
          training};
}

extern const KernelSet kKernels = {kernels_with(&kFloatSteps, &kFloatAtoms, &kFloatTraining),
                                   kernels_with(&kDoubleSteps, &kDoubleAtoms, &kDoubleTraining)};

}  // namespace torchmlip::MLIP_TARGET
