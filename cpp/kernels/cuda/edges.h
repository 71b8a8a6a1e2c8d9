// From positions to edges in CUDA, with a warp for each atom. The same walk measures their extent.
#pragma once

#include "kernels/cuda/lanes.h"

namespace torchmlip::cuda {

class EdgeWriter {
 public:
  MLIP_DEVICE explicit EdgeWriter(const EdgeOutput& output) : output_(output) {}

  // find(atom) calls `start`, and then `offer` on all lanes at once.
  template <class Find>
  MLIP_DEVICE void for_each_atom(const Find& find) {
    const int64_t warps = int64_t(gridDim.x) * blockDim.x / kWarp;
    for (atom_ = thread_in_grid() / kWarp; atom_ < output_.owned; atom_ += warps) {
      find(atom_);
      ExtentPart whole;
      whole.highest = whole.lowest = whole.density_sum = sum_over_lanes<kWarp>(density_);
      whole.densest = whole.loneliest = int32_t(atom_);
      whole.most_edges = count_;
      if (threadIdx.x % kWarp != 0) continue;
      output_.ends[atom_] = first_slot_ + min(count_, slots_);
      extent_.merge(whole);
    }
    write_extent();
  }

  MLIP_DEVICE void start(int64_t first_slot, int64_t slots) {
    first_slot_ = first_slot, slots_ = slots, count_ = 0, density_ = 0;
  }

  // A length that is NaN makes an edge, so that the failure shows in the forces.
  MLIP_DEVICE void offer(bool is_candidate, int64_t neighbor, const double (&vector)[3]) {
    const double squared = vector[0] * vector[0] + vector[1] * vector[1] + vector[2] * vector[2];
    const bool is_edge = is_candidate && !(squared >= output_.reach * output_.reach);
    const unsigned found = __ballot_sync(kAllLanes, is_edge);
    const int64_t place = count_ + __popc(found & ((1u << threadIdx.x % kWarp) - 1));
    count_ += __popc(found);
    if (!is_edge || place >= slots_) return;
    output_.neighbors[first_slot_ + place] = neighbor;
    MLIP_UNROLL
    for (int k = 0; k < 3; ++k) output_.vectors[3 * (first_slot_ + place) + k] = vector[k];
    measure(neighbor, sqrt(squared));
  }

 private:
  MLIP_DEVICE void measure(int64_t neighbor, double length) {
    const double within = fmax(0.0, 1 - length / output_.cutoff);
    density_ += within * within * within;
    extent_.shortest_length = fmin(extent_.shortest_length, length);
    const int64_t pair = output_.species[atom_] * output_.element_count + output_.species[neighbor];
    const double trained = output_.shortest_distances[pair];
    if (!(trained > extent_.closeness * length)) return;
    extent_.closeness = trained / length, extent_.length = length;
    extent_.center = int32_t(atom_), extent_.neighbor = int32_t(neighbor);
  }

  MLIP_DEVICE void write_extent() {
    ExtentPart* const parts = reinterpret_cast<ExtentPart*>(shared_memory());
    for (unsigned half = blockDim.x / 2; half > 0; half /= 2) {
      if (threadIdx.x >= half && threadIdx.x < 2 * half) parts[threadIdx.x] = extent_;
      __syncthreads();
      if (threadIdx.x < half) extent_.merge(parts[threadIdx.x + half]);
    }
    if (threadIdx.x == 0) output_.extents[blockIdx.x] = extent_;
  }

  const EdgeOutput& output_;
  ExtentPart extent_;
  int64_t atom_, first_slot_, slots_, count_;
  double density_;
};

MLIP_DEVICE void list_edges(const ListedEdgesCall& call) {
  EdgeWriter edges(call.output);
  edges.for_each_atom([&](int64_t atom) {
    const int64_t begin = call.offsets[atom], end = call.offsets[atom + 1];
    edges.start(begin, end - begin);
    for (int64_t first = begin; first < end; first += kWarp) {
      const int64_t place = first + threadIdx.x % kWarp;
      const int64_t point = call.candidates[min(place, end - 1)];
      double vector[3];
      MLIP_UNROLL
      for (int k = 0; k < 3; ++k) {
        vector[k] = call.positions[3 * point + k] - call.positions[3 * atom + k];
      }
      edges.offer(place < end, call.atom_of_point ? call.atom_of_point[point] : point, vector);
    }
  });
}

// One of the bins around an atom, with the shift from the atom to that image of it.
struct VisitedBin {
  MLIP_DEVICE VisitedBin(const SearchedEdgesCall& call, int64_t atom, int visit) {
    int64_t bin = 0;
    bool exists = true;
    MLIP_UNROLL
    for (int k = 0; k < 3; ++k) shift[k] = -call.positions[3 * atom + k];
    MLIP_UNROLL
    for (int axis = 0; axis < 3; ++axis) {
      const int bins = call.bins[axis], span = 2 * call.reach[axis] + 1;
      const int unwrapped = int(call.homes[3 * atom + axis]) - call.reach[axis] + visit % span;
      const int image = (unwrapped - (unwrapped < 0 ? bins - 1 : 0)) / bins;
      visit /= span;
      bin = bin * bins + (unwrapped - image * bins);
      exists &= image == 0 || call.periodic[axis];
      is_own_image &= image == 0;
      MLIP_UNROLL
      for (int k = 0; k < 3; ++k) shift[k] += image * call.cell[axis][k];
    }
    if (exists && visit == 0) next = call.starts[bin], end = call.starts[bin + 1];
  }

  int64_t next = 0, end = 0;  // among the members
  double shift[3];
  bool is_own_image = true;
};

// Each lane goes through one bin.
MLIP_DEVICE void search_edges(const SearchedEdgesCall& call) {
  const int visits = (2 * call.reach[0] + 1) * (2 * call.reach[1] + 1) * (2 * call.reach[2] + 1);
  EdgeWriter edges(call.output);
  edges.for_each_atom([&](int64_t atom) {
    edges.start(atom * call.slots, call.slots);
    if (threadIdx.x % kWarp == 0) call.offsets[atom] = atom * call.slots;
    for (int first = 0; first < visits; first += kWarp) {
      VisitedBin bin(call, atom, first + threadIdx.x % kWarp);
      for (; __ballot_sync(kAllLanes, bin.next < bin.end) != 0; ++bin.next) {
        const bool has_member = bin.next < bin.end;
        const int64_t neighbor = has_member ? call.members[bin.next] : atom;
        double vector[3];
        MLIP_UNROLL
        for (int k = 0; k < 3; ++k) vector[k] = bin.shift[k] + call.positions[3 * neighbor + k];
        edges.offer(has_member && !(bin.is_own_image && neighbor == atom), neighbor, vector);
      }
    }
  });
}

}  // namespace torchmlip::cuda
