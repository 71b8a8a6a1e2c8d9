#include "engine/gpu/edges.h"

#include <algorithm>

#include "engine/cell_list.h"
#include "engine/gpu/stream.h"

namespace torchmlip {
namespace {

// Warps take several atoms beyond this, so that few extents come down.
constexpr int64_t kMostBlocks = 2048;
constexpr int64_t kBlockAtoms = cuda::kBlockThreads / cuda::kWarp;

int64_t blocks_for(int64_t atoms) {
  return std::min(kMostBlocks, (atoms + kBlockAtoms - 1) / kBlockAtoms);
}

cuda::ExtentPart merged(const void* parts, int64_t count) {
  cuda::ExtentPart all;
  for (int64_t k = 0; k < count; ++k) all.merge(static_cast<const cuda::ExtentPart*>(parts)[k]);
  return all;
}

}  // namespace

void GpuEdges::set_list(const CandidateList& list) {
  const std::lock_guard turn(backend_);
  owned_ = std::ssize(list.offsets) - 1;
  candidate_count_ = std::ssize(list.points);
  points_ = owned_;
  meets_ghost_.assign(owned_, false);
  for (int64_t atom = 0; atom < owned_; ++atom) {
    for (int64_t k = list.offsets[atom]; k < list.offsets[atom + 1]; ++k) {
      meets_ghost_[atom] |= list.points[k] >= owned_;
      points_ = std::max<int64_t>(points_, list.points[k] + 1);
    }
  }
  list_.rewind();
  offsets_ = backend_.keep(list_, list.offsets);
  candidates_ = backend_.keep(list_, list.points);
  atom_of_point_ = list.atom_of_point.empty() ? nullptr : backend_.keep(list_, list.atom_of_point);
  backend_.wait();
}

// One upload takes the species, the trained distances, `first` and `second`. Returns where `first`
// lies.
const char* GpuEdges::upload(const ModelInfo& info, const std::vector<int64_t>& species,
                             int64_t owned, int64_t slots, cuda::EdgeOutput& output, Bytes first,
                             Bytes second) {
  require_known_species(species, info);
  const Bytes elements = bytes_of(species), distances = bytes_of(info.shortest_distances);
  edges_.rewind();
  char* const all =
      edges_.take<char>(elements.count + distances.count + first.count + second.count);
  backend_.upload(all, {elements, distances, first, second});
  output = {owned,
            std::ssize(info.elements),
            info.reach,
            info.cutoff,
            reinterpret_cast<const int64_t*>(all),
            reinterpret_cast<const double*>(all + elements.count),
            edges_.take<int64_t>(owned),
            edges_.take<int64_t>(slots),
            edges_.take<double>(3 * slots),
            edges_.take<cuda::ExtentPart>(blocks_for(owned))};
  return all + elements.count + distances.count;
}

template <class Call>
void GpuEdges::launch(const char* kernel, const Call& call) {
  extent_count_ = blocks_for(call.output.owned);
  static_cast<Stream*>(backend_.stream())
      ->launch(
          kernel, call,
          {extent_count_ * cuda::kBlockThreads, sizeof(cuda::ExtentPart), cuda::kBlockThreads});
  extents_ = backend_.download(call.output.extents, extent_count_ * sizeof(cuda::ExtentPart));
}

DeviceEdges GpuEdges::from_list(const ModelInfo& info, const std::vector<Vector3>& positions,
                                const std::vector<int64_t>& species) {
  if (std::ssize(positions) < points_ ||
      std::ssize(species) < (atom_of_point_ ? owned_ : points_)) {
    throw std::invalid_argument(
        "Each point of the list needs a position, and each atom a species.");
  }
  cuda::ListedEdgesCall call{{}, offsets_, candidates_, atom_of_point_, nullptr};
  call.positions = reinterpret_cast<const double*>(
      upload(info, species, owned_, candidate_count_, call.output, bytes_of(positions)));
  launch("listed_edges", call);
  const cuda::EdgeOutput& built = call.output;
  return {owned_,          candidate_count_, offsets_,     built.ends,
          built.neighbors, built.vectors,    &meets_ghost_};
}

// The host wraps the atoms and sorts them into bins, as it must copy them anyway. That fixes the
// order of the edges. The GPU compares the pairs.
DeviceEdges GpuEdges::search(const ModelInfo& info, const Structure& structure,
                             const std::vector<int64_t>& species) {
  const int64_t atoms = std::ssize(species), slots = atoms * slots_per_atom_;
  const Bins bins =
      sort_into_bins(structure.positions, atoms, structure.cell, structure.periodic, info.reach);
  std::vector<int64_t> indices;
  for (const auto& home : bins.homes) indices.insert(indices.end(), home.begin(), home.end());
  indices.insert(indices.end(), bins.members.begin(), bins.members.end());
  indices.insert(indices.end(), bins.starts.begin(), bins.starts.end());

  cuda::SearchedEdgesCall call{};
  call.positions = reinterpret_cast<const double*>(
      upload(info, species, atoms, slots, call.output, bytes_of(bins.wrapped), bytes_of(indices)));
  call.homes = reinterpret_cast<const int64_t*>(call.positions + 3 * atoms);
  call.members = call.homes + 3 * atoms;
  call.starts = call.members + atoms;
  call.offsets = edges_.take<int64_t>(atoms);
  call.slots = slots_per_atom_;
  for (int axis = 0; axis < 3; ++axis) {
    std::ranges::copy(bins.cell[axis], call.cell[axis]);
    call.bins[axis] = int32_t(bins.counts[axis]);
    call.reach[axis] = int32_t(bins.reach[axis]);
    call.periodic[axis] = structure.periodic[axis];
  }
  launch("searched_edges", call);
  const cuda::EdgeOutput& built = call.output;
  return {atoms, slots, call.offsets, built.ends, built.neighbors, built.vectors, nullptr};
}

bool GpuEdges::had_room() {
  const int64_t most = merged(extents_, extent_count_).most_edges, generous = most + most / 8 + 4;
  require_plausible_neighbors(most);
  const bool had = most <= slots_per_atom_;
  if (!had || slots_per_atom_ > 2 * generous) slots_per_atom_ = generous;
  return had;
}

Extent GpuEdges::extent() const {
  if (extent_count_ == 0) return {};
  const cuda::ExtentPart all = merged(extents_, extent_count_);
  return {all.center < 0 ? 0 : all.closeness,
          all.center,
          all.neighbor,
          all.length,
          all.highest,
          all.lowest,
          all.density_sum,
          all.densest,
          all.loneliest,
          all.shortest_length};
}

Extent GpuEdges::evaluate_listed(Model& model, const std::vector<Vector3>& positions,
                                 const std::vector<int64_t>& species, Results& results,
                                 const Wanted& wanted, Exchange* exchange) {
  const std::lock_guard turn(backend_);
  dynamic_cast<PlannedModel&>(model).evaluate_on_device(from_list(model.info(), positions, species),
                                                        species, results, wanted, exchange);
  return extent();
}

// The slots of the last call nearly always suffice, so the host does not wait to count.
Extent GpuEdges::evaluate(Model& model, const Structure& structure,
                          const std::vector<int64_t>& species, Results& results,
                          const Wanted& wanted) {
  const std::lock_guard turn(backend_);
  do {
    const DeviceEdges edges = search(model.info(), structure, species);
    dynamic_cast<PlannedModel&>(model).evaluate_on_device(edges, species, results, wanted, nullptr);
  } while (!had_room());
  return extent();
}

GpuEdges& shared_gpu_edges(Backend& backend) {
  static std::mutex mutex;
  static auto& by_gpu = *new std::map<int, GpuEdges>;
  const std::lock_guard lock(mutex);
  return by_gpu.try_emplace(backend.gpu(), backend).first->second;
}

}  // namespace torchmlip
