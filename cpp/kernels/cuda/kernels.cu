// All CUDA kernels, under the names by which engine/gpu/kernels.cpp launches them. There is no host
// code: nvcc makes a fatbin of this, which the driver loads. They have not run on a GPU.
#define MLIP_TARGET cuda

#include "kernels/cuda/atom_lanes.h"
#include "kernels/cuda/convolution.h"
#include "kernels/cuda/edge_walks.h"
#include "kernels/cuda/edges.h"
#include "kernels/cuda/message.h"
#include "kernels/cuda/polynomial.h"
#include "kernels/cuda/rows.h"

namespace torchmlip::cuda {

template <class T, template <class> class Job>
using CallOf = AtomCall<T, Job<T>>;
template <class T>
using HandoverCall = EdgeTermCall<T, Handover>;
template <class T>
using MeanBindingCall = EdgeTermCall<T, MeanBinding>;
template <class T>
using AddedCoreCall = EdgeTermCall<T, AddedCore<T>>;
template <class T>
using NeighborCapCall = EdgeTermCall<T, NeighborCap<T>>;

#define KERNEL(name, Call, ...)                                  \
  extern "C" __global__ void __launch_bounds__(kBlockThreads, 1) \
      name(const __grid_constant__ Call call) {                  \
    __VA_ARGS__(call);                                           \
  }

#define OVER_ATOMS(name, Job, T, IsDual) KERNEL(name, decltype(CallOf<T, Job>()), run_atoms<IsDual>)

// Those of training also run on dual numbers.
#define TRAINING_KERNELS(suffix, T, IsDual)                                                 \
  KERNEL(convolution_forward##suffix, EdgeCall<T>, convolution_forward<T, IsDual, false>)   \
  KERNEL(convolution_backward##suffix, EdgeCall<T>, convolution_backward<T, IsDual, false>) \
  KERNEL(message_forward##suffix, EdgeCall<T>, message_forward<T, IsDual>)                  \
  KERNEL(message_backward##suffix, EdgeCall<T>, message_backward<T, IsDual>)                \
  KERNEL(polynomial##suffix, PolynomialCall<T>, polynomial<T, IsDual>)                      \
  OVER_ATOMS(triplets##suffix, Triplets, T, IsDual)                                         \
  OVER_ATOMS(hops##suffix, Hops, T, IsDual)                                                 \
  OVER_ATOMS(mixing##suffix, Mixing, T, IsDual)                                             \
  OVER_ATOMS(tensor_message##suffix, TensorMessage, T, IsDual)                              \
  OVER_ATOMS(tensor_overlap##suffix, TensorOverlap, T, IsDual)                              \
  OVER_ATOMS(attention##suffix, Attention, T, IsDual)

#define KERNELS(suffix, T)                                                             \
  TRAINING_KERNELS(suffix, T, false)                                                   \
  TRAINING_KERNELS(suffix##_dual, T, true)                                             \
  KERNEL(factored_forward##suffix, EdgeCall<T>, convolution_forward<T, false, true>)   \
  KERNEL(factored_backward##suffix, EdgeCall<T>, convolution_backward<T, false, true>) \
  OVER_ATOMS(listing##suffix, Listing, T, false)                                       \
  OVER_ATOMS(matching##suffix, Matching, T, false)                                     \
  OVER_ATOMS(list_geometry##suffix, ListGeometry, T, false)                            \
  OVER_ATOMS(radial_rows##suffix, RadialRows, T, false)                                \
  KERNEL(rows##suffix, RowProgram<T>, run_rows)                                        \
  KERNEL(matrix_gradient##suffix, MatrixGradientCall<T>, matrix_gradient)              \
  KERNEL(start_edges##suffix, EdgeWalkCall<T>, start_edges)                            \
  KERNEL(sum_forces##suffix, EdgeWalkCall<T>, sum_forces)                              \
  KERNEL(handover##suffix, HandoverCall<T>, run_edge_term<HandoverBody>)               \
  KERNEL(mean_binding##suffix, MeanBindingCall<T>, run_edge_term<MeanBindingBody>)     \
  KERNEL(added_core##suffix, AddedCoreCall<T>, run_edge_term<AddedCoreBody>)           \
  KERNEL(neighbor_cap##suffix, NeighborCapCall<T>, run_edge_term<NeighborCapBody>)

MLIP_DEVICE void answer(const ProbeCall& call) {
  call.output[threadIdx.x] = threadIdx.x * threadIdx.x + call.seed;
}

KERNELS(_f32, float)
KERNELS(_f64, double)
KERNEL(listed_edges, ListedEdgesCall, list_edges)
KERNEL(searched_edges, SearchedEdgesCall, search_edges)
KERNEL(probe, ProbeCall, answer)

}  // namespace torchmlip::cuda
