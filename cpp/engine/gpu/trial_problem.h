// Random inputs for the kernels. Two problems of one size that are asked alike give the same.
#pragma once

#include <functional>
#include <numeric>
#include <random>

#include "engine/backend.h"
#include "engine/kernel_jobs.h"

namespace torchmlip {

using Run = std::function<void()>;

template <class T>
class TrialProblem {
 public:
  static constexpr int64_t kChannels = 32, kElements = 2, kMostEdges = 20, kIntervals = 16;
  static constexpr double kCutoff = 5;

  // Atoms have from none to kMostEdges edges, of 0.9 to 4.5 Angstrom.
  TrialProblem(Backend& where, int64_t count)
      : backend(where), kernels(where.kernels().of<T>()), atoms(count), memory_(where) {
    std::vector<int64_t> firsts{0};
    for (int64_t atom = 0; atom < atoms; ++atom) {
      firsts.push_back(firsts.back() + (atom % 7 == 3 ? 0 : kMostEdges - atom % 5));
    }
    edges = firsts.back();
    offsets = constant(firsts);
    neighbors = indices(edges, atoms);
    species = indices(atoms, kElements);
    std::vector<int64_t> places(atoms);
    std::iota(places.begin(), places.end(), 0);
    order = constant(places);
    exact_vectors = numbers<double>(3 * edges, 0.5, 2.6);
    for (double& component : exact_vectors) component *= draw_() % 2 ? 1 : -1;
    vectors = constant(std::vector<T>(exact_vectors.begin(), exact_vectors.end()));
  }

  template <class Record>
  const Record* constant(const std::vector<Record>& values) {
    return backend.keep(memory_, values);
  }
  template <class Number = T>
  const Number* random(int64_t count, double low = -0.5, double high = 0.5) {
    return constant(numbers<Number>(count, low, high));
  }
  Input<T> input(int64_t count) { return {random(count), random(count)}; }
  const int64_t* indices(int64_t count, int64_t limit) {
    std::vector<int64_t> values(count);
    for (int64_t& value : values) value = draw_() % limit;
    return constant(values);
  }

  // It starts as zero, or as a copy of `start`, and is a part of `results`.
  template <class Number = T>
  Number* result(int64_t count, std::vector<Number> start = {}) {
    start.resize(count);
    Number* const place = const_cast<Number*>(constant(start));
    fetches_.push_back([=, this] {
      const auto* found =
          static_cast<const Number*>(backend.download(place, count * sizeof(Number)));
      backend.wait();
      return std::vector<double>(found, found + count);
    });
    return place;
  }
  std::vector<std::vector<double>> results() const {
    std::vector<std::vector<double>> all;
    for (const auto& fetch : fetches_) all.push_back(fetch());
    return all;
  }

  Launch launch(int64_t scratch_bytes = 0) {
    return {0, atoms, memory_.take<char>(scratch_bytes), backend.stream()};
  }

  // A scalar and a vector meet every degree of the harmonics, through a random coupling.
  Convolution<T> convolution(bool is_message, int64_t columns = 0) {
    Convolution<T> job{};
    if (is_message) {
      describe_message(5, job);
    } else {
      ConvolutionTables<T> tables;
      for (int64_t path = 0; path < 2 * (kMaxDegree + 1); ++path) {
        const int64_t row[] = {path % 2, 1 + path % 2 * 2, path / 2, path, 1, 1};
        const int64_t sizes[] = {3, kMaxWidth, 1};
        tables.add_path(row, numbers<double>(3 * kMaxWidth, -1, 1).data(), sizes, 5, job);
      }
      job.paths = constant(tables.paths), job.terms = constant(tables.terms);
    }
    job.channels = kChannels, job.source_stride = 5 * kChannels;
    job.centers = order, job.offsets = offsets, job.neighbors = neighbors, job.species = species;
    job.intervals = kIntervals, job.cutoff = T(kCutoff), job.element_count = kElements;
    if (!columns) set_joint(kCutoff / 2, (kIntervals - kSplineTaps) / 2, job);
    const int64_t tables = columns ? 1 : 3;
    job.pair_tables = indices(kElements * kElements, tables);
    job.weight_rows = tables * (kIntervals + kSplineTaps - 1);
    job.source = input(atoms * job.source_stride);
    job.vectors = {vectors, random(3 * edges)};
    job.weights = input(job.weight_rows * (columns ? columns : job.path_count) * kChannels);
    return job;
  }

  Polynomial<T> polynomial(int outputs) {
    constexpr int kInputs = 16, kPairs = 40, kSlots = 12, kTermsOfPair = 5;
    const auto factor = [&] { return int32_t(draw_() % (kInputs + 1)); };
    std::vector<PolynomialPair> pairs;
    std::vector<PolynomialSlot> slots;
    std::vector<int32_t> term_slots;
    for (int p = 1; p <= kPairs; ++p) pairs.push_back({factor(), factor(), p * kTermsOfPair});
    for (int s = 0; s < kSlots; ++s) slots.push_back({factor(), s % outputs});
    for (int t = 0; t < kPairs * kTermsOfPair; ++t) term_slots.push_back(draw_() % kSlots);
    PolynomialTerms terms{
        kInputs,      outputs,           kPairs, kSlots, kPairs * kTermsOfPair, pairs.data(),
        slots.data(), term_slots.data(), {},     nullptr};
    terms.gathered = GatheredTables(terms).placed([&](const auto& x) { return constant(x); });
    terms.pairs = constant(pairs), terms.slots = constant(slots);
    terms.term_slots = constant(term_slots);
    return {terms,
            kChannels,
            order,
            species,
            input(atoms * kInputs * kChannels),
            input(kElements * terms.term_count * kChannels)};
  }

  Linear linear() const {
    Linear job = linear_job({1, 3}, {2, 1}, kChannelBlock, kChannels, kElements);
    job.order = order, job.species = species;
    return job;
  }

  EdgeState<T> edge_state() {
    return {kElements,
            species,
            offsets,
            offsets + 1,
            neighbors,
            constant(exact_vectors),
            result<T>(3 * edges, {exact_vectors.begin(), exact_vectors.end()}),
            result<T>(3 * edges, numbers<T>(3 * edges, -1, 1)),
            result<double>(atoms, numbers<double>(atoms, -1, 1))};
  }

  Repulsion repulsion() {
    return {
        random<double>(3 * kElements * kElements, 2, 3), {0.2, 0.5, 0.3, 0.1}, {3, 1, 0.4, 0.2}, 5};
  }

  Backend& backend;
  const Kernels<T>& kernels;
  const int64_t atoms;
  int64_t edges;
  const int64_t *offsets, *neighbors, *species, *order;
  std::vector<double> exact_vectors;
  const T* vectors;

 private:
  template <class Number>
  std::vector<Number> numbers(int64_t count, double low, double high) {
    std::vector<Number> values(count);
    for (Number& value : values) value = Number(low + (high - low) * draw_() / draw_.max());
    return values;
  }

  Workspace memory_;
  std::minstd_rand draw_;
  std::vector<std::function<std::vector<double>()>> fetches_;
};

}  // namespace torchmlip
