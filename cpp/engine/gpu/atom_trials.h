// Sets up the jobs of kernels/atom_arguments.h on a TrialProblem, whose edges are the list.
#pragma once

#include "engine/gpu/trial_problem.h"

namespace torchmlip {

template <class T>
class AtomTrials {
  using Problem = TrialProblem<T>;
  static constexpr int64_t kWidth = kChannelBlock, kSlots = Problem::kMostEdges + 1;

 public:
  static Run triplets(Problem& p, bool is_dual) {
    Triplets<T> job{};
    job.channels = kWidth, job.degrees = 3, job.harmonic_stride = 9;
    return layer(p, is_dual, job, {p.edges * kWidth, p.edges * 9}, p.edges * 3 * kWidth);
  }

  // One hop from each atom, on which one near edge meets a far one, and one of each is left out.
  static Run hops(Problem& p, bool is_dual) {
    std::vector<int32_t> matches;
    for (int64_t hop = 0; hop < p.atoms; ++hop) {
      matches.push_back(int32_t(4 + hop % 16));
      for (int64_t k = 0; k < 2 * kSlots; ++k) {
        const bool meets = k % kSlots == 2 && hop % 7 != 3;  // as in TrialProblem, with edges
        matches.push_back(k % kSlots == 1 ? kLeftOut : meets ? 2 : kSlots);
      }
    }
    Hops<T> job{};
    job.hop_offsets = p.constant(rising(p.atoms + 1)), job.hop_ends = p.indices(p.atoms, p.atoms);
    job.matches = p.constant(matches), job.softening = T(0.5);
    job.channels = kWidth, job.degrees = job.unit_stride = 3, job.frame_stride = 9;
    job.slots = kSlots;
    const int64_t slots = p.atoms * kSlots;
    return layer(p, is_dual, job, {slots * kWidth, 3 * slots, 9 * p.atoms, p.atoms * 3 * kWidth},
                 p.edges * 6 * kWidth);
  }

  static Run mixing(Problem& p, bool is_dual) {
    Mixing<T> job{};
    job.channels = kWidth, job.functions = 2, job.outputs = 5, job.weight_stride = 10;
    return layer(p, is_dual, job, {p.edges * 2 * kWidth, p.edges * 10}, p.edges * 5 * kWidth);
  }

  static Run tensor_message(Problem& p, bool is_dual) {
    TensorMessage<T> job{tensors(p), true, {}};
    const int64_t all = p.atoms * job.source_stride;
    return layer(p, is_dual, job, {all, p.edges * 2 * kWidth, p.edges * 9}, all);
  }

  static Run tensor_overlap(Problem& p, bool is_dual) {
    TensorOverlap<T> job{tensors(p), true, {}};
    const int64_t all = p.atoms * job.source_stride;
    return layer(p, is_dual, job, {all, all, p.edges * 9}, p.edges * kWidth);
  }

  // One partner for each atom. The weights must be positive.
  static Run attention(Problem& p, bool is_dual) {
    Attention<T> job{};
    job.offsets = p.constant(rising(p.atoms + 1));
    job.key_offsets = p.offsets, job.key_atoms = p.neighbors;
    job.channels = kWidth, job.heads = job.slots = 2, job.key_stride = 2 * kWidth;
    job.weight_stride = 1, job.most_keys = 2 * kSlots, job.has_bonds = true, job.cap = 2;
    job.inputs[job.kSlotWeights].value = p.random(2 * p.atoms, 0.1, 1);
    job.inputs[job.kKeyWeights].value = p.random(p.edges, 0.1, 1);
    const int64_t queries = p.atoms * job.query_width();
    return layer(p, is_dual, job,
                 {p.atoms * job.key_stride, 2 * p.atoms, p.edges, queries, p.atoms * kWidth,
                  p.atoms * job.anchor_width()},
                 queries);
  }

  // It counts the short edges, and lists all.
  static Run listing(Problem& p) {
    const auto indices = [&](int64_t count) { return p.template result<int64_t>(count); };
    Listing<T> job{};
    job.edge_offsets = job.offsets = p.offsets, job.edge_ends = p.offsets + 1;
    job.edge_neighbors = p.neighbors, job.edge_vectors = p.constant(p.exact_vectors);
    job.species = p.species, job.element_count = p.kElements, job.slots = kSlots;
    Listing<T> counting = job;
    counting.radii = p.template random<double>(p.kElements * p.kElements, 2, 3);
    counting.counts = indices(p.atoms), counting.with_self = true;
    job.radii = p.template random<double>(p.kElements * p.kElements, 5, 6);
    job.edges = indices(p.edges), job.neighbors = indices(p.edges), job.places = indices(p.edges);
    job.slot_of_row = indices(p.edges);
    job.slot_vectors = p.result(3 * p.atoms * kSlots), job.vectors = p.result(3 * p.edges);
    return forward_only(p, std::vector{counting, job});
  }

  // On small whole numbers, so that many vectors coincide. No atom has one twice.
  static Run matching(Problem& p) {
    std::vector<T> slots, hops;
    const auto add = [](std::vector<T>& to, int64_t k) {
      to.insert(to.end(), {T(k % 3 - 1), T(k / 3 % 3 - 1), T(k / 9 % 3 - 1)});
    };
    for (int64_t slot = 0; slot < p.atoms * kSlots; ++slot) add(slots, slot);
    for (int64_t hop = 0; hop < p.edges; ++hop) add(hops, hop);
    Matching<T> job{};
    job.offsets = p.offsets, job.neighbors = p.neighbors, job.slots = kSlots, job.cutoff = 2;
    job.vectors = p.constant(hops), job.slot_vectors = p.constant(slots);
    Matching<T> of_hops = job;
    job.reverses = p.template result<int64_t>(p.edges);
    of_hops.matches = p.template result<int32_t>(p.edges * (1 + 2 * kSlots));
    return forward_only(p, std::vector{job, of_hops});
  }

  static Run list_geometry(Problem& p) {
    ListGeometry<T> job = geometry(p);
    std::vector<Run> runs;
    for (int kind = 0; kind <= int(Geometric::kBond); ++kind) {
      job.kind = Geometric(kind);
      job.size = job.kind == Geometric::kHarmonics ? kMostDegrees - 1 : p.kIntervals;
      job.width = job.kind == Geometric::kHarmonics ? padded(kMostDegrees * kMostDegrees) : kWidth;
      runs.push_back(job.kind == Geometric::kKnots
                         ? forward_only(p, std::vector{job}, p.result(p.edges * kWidth))
                         : both(p, p.kernels.over_atoms->lists.of(job), job,
                                {p.result(3 * p.edges)}, p.edges * job.width));
    }
    return in_turn(runs);
  }

  static Run radial_rows(Problem& p) {
    const ListGeometry<T> knots = geometry(p);
    RadialRows<T> job{};
    job.offsets = p.offsets, job.edges = knots.edges, job.width = kWidth, job.form = job.kTimes;
    T* const rows = p.result(p.edges * kWidth);
    job.knots = rows, job.table = p.random((p.kIntervals + kSplineTaps - 1) * 2 * kWidth);
    job.inputs[0] = p.input(p.edges * kWidth);
    const AtomGradients<T> gradients{p.result(p.edges * kWidth), p.result(3 * p.edges)};
    const Run first = forward_only(p, std::vector{knots}, rows);
    return in_turn(
        {first, both(p, p.kernels.over_atoms->lists.of(job), job, gradients, p.edges * kWidth)});
  }

 private:
  static std::vector<int64_t> rising(int64_t count) {
    std::vector<int64_t> numbers(count);
    std::iota(numbers.begin(), numbers.end(), 0);
    return numbers;
  }

  static TensorJob tensors(const Problem& p) {
    return {{}, p.offsets, p.neighbors, kWidth, 8, 8 * kWidth, 9};
  }

  static ListGeometry<T> geometry(Problem& p) {
    ListGeometry<T> job{};
    job.offsets = p.offsets, job.edges = p.constant(rising(p.edges)), job.neighbors = p.neighbors;
    job.atoms = p.order, job.species = p.species, job.vectors = p.vectors;
    job.kind = Geometric::kKnots, job.width = kWidth, job.size = p.kIntervals, job.length = 4;
    job.element_count = p.kElements, job.ranges = p.random(2 * p.kElements * p.kElements, 2, 4);
    return job;
  }

  static Run in_turn(const std::vector<Run>& runs) {
    return [=] {
      for (const Run& run : runs) run();
    };
  }

  template <class Job>
  static Run forward_only(Problem& p, const std::vector<Job>& jobs, T* output = nullptr) {
    return [=, &p, launch = p.launch()] {
      for (const Job& job : jobs) p.kernels.over_atoms->lists.of(job).forward(job, launch, output);
    };
  }

  template <class Job>
  static Run both(Problem& p, AtomPasses<T, Job> passes, const Job& job, AtomGradients<T> gradients,
                  int64_t outputs) {
    const Launch launch =
        p.launch(p.kernels.over_atoms->scratch_bytes(2 * job.scratch_numbers(), p.atoms));
    T* const output = p.result(outputs);
    return [=, incoming = p.random(outputs)] {
      passes.forward(job, launch, output), passes.backward(job, launch, incoming, gradients);
    };
  }

  // It fills in the offsets and the inputs that the job lacks.
  template <class Job>
  static Run layer(Problem& p, bool is_dual, Job job, const std::vector<int64_t>& input_sizes,
                   int64_t outputs) {
    AtomGradients<T> gradients{};
    if (!job.offsets) job.offsets = p.offsets;
    for (size_t k = 0; k < input_sizes.size(); ++k) {
      if (!job.inputs[k].value) job.inputs[k] = p.input(input_sizes[k]);
      gradients.of[k] = p.result(input_sizes[k]);
    }
    return both(p, p.kernels.over_atoms->layers(is_dual).of(job), job, gradients, outputs);
  }
};

}  // namespace torchmlip
