// The entry points of the kernels. Each instruction set, and CUDA, fills one such table.
#pragma once

#include "kernels/atom_arguments.h"
#include "kernels/step_arguments.h"

namespace torchmlip {

template <class T>
struct EdgePasses {
  void (*forward)(const Convolution<T>&, const Launch&, T* output);
  void (*backward)(const Convolution<T>&, const Launch&, const T* grad_outputs,
                   const ConvolutionGradients<T>&);
};

template <class T>
struct KernelsOverAtoms {
  LayerKernels<T> plain, dual;
  ListKernels<T> lists;
  // For a job's `scratch_numbers`. Duals need twice as much.
  int64_t (*scratch_bytes)(int64_t numbers, int64_t atoms);

  const LayerKernels<T>& layers(bool is_dual) const { return is_dual ? dual : plain; }
};

template <class T>
struct Passes {
  EdgePasses<T> convolution;
  EdgePasses<T> message;
  void (*polynomial_forward)(const Polynomial<T>&, const Launch&, T* output);
  void (*polynomial_backward)(const Polynomial<T>&, const Launch&, const T* grad_outputs,
                              const PolynomialGradients<T>&);
};

template <class T>
struct TrainingKernels;

template <class T>
struct Kernels {
  Passes<T> plain;
  Passes<T> dual;
  int64_t (*convolution_scratch_bytes)(const Convolution<T>&, int64_t atoms);
  int64_t (*polynomial_scratch_bytes)(const Polynomial<T>&, int64_t atoms);
  // A polynomial of one output, with its derivative by each input.
  void (*polynomial_with_slopes)(const Polynomial<T>&, const Launch&, T* output, T* slopes);
  void (*linear_product)(const Linear&, const Launch&, const T* input, const T* matrices, T* output,
                         bool add);
  void (*linear_matrix_gradient)(const Linear&, const Launch&, const T* input,
                                 const T* grad_outputs, T* gradient);
  // Null on a GPU, where torch's own serves.
  void (*silu_derivative)(T gain, int64_t count, const T* x, const T* first, const T* second,
                          T* result);
  const StepKernels<T>* steps;
  const KernelsOverAtoms<T>* over_atoms;
  const TrainingKernels<T>* training = nullptr;  // on the CPU

  const Passes<T>& passes(bool is_dual) const { return is_dual ? dual : plain; }
};

struct KernelSet {
  Kernels<float> single_precision;
  Kernels<double> double_precision;

  template <class T>
  const Kernels<T>& of() const {
    if constexpr (sizeof(T) == sizeof(float)) {
      return single_precision;
    } else {
      return double_precision;
    }
  }
};

}  // namespace torchmlip
