#include "engine/structure.h"

#include <algorithm>

#include "engine/edge_selection.h"
#include "engine/gpu/edges.h"

namespace torchmlip {
namespace {

double squared_length(const Vector3& d) { return d[0] * d[0] + d[1] * d[1] + d[2] * d[2]; }

Extent extent_of_atoms(const ModelInfo& info, const Edges& edges,
                       const std::vector<int64_t>& species, int64_t begin, int64_t end) {
  const double per_cutoff = 1 / info.cutoff;
  Extent found;
  double closeness = 1;
  for (int64_t atom = begin; atom < end; ++atom) {
    const double* trained = &info.shortest_distances[species[atom] * info.elements.size()];
    double density = 0;
    for (int64_t edge = edges.offsets[atom]; edge < edges.offsets[atom + 1]; ++edge) {
      const double length = std::sqrt(squared_length(edges.vectors[edge]));
      const double within = std::max(0.0, 1 - length * per_cutoff);
      density += within * within * within;
      found.shortest_length = std::min(found.shortest_length, length);
      const double shortest = trained[species[edges.neighbors[edge]]];
      if (shortest <= closeness * length) continue;
      found.closeness = closeness = shortest / length;
      found.center = atom, found.neighbor = edges.neighbors[edge], found.length = length;
    }
    if (density > found.highest || atom == begin) found.highest = density, found.densest = atom;
    if (density < found.lowest || atom == begin) found.lowest = density, found.loneliest = atom;
    found.density_sum += density;
  }
  return found;
}

void include(Extent& all, const Extent& part) {
  if (part.closeness > all.closeness) {
    all.closeness = part.closeness, all.length = part.length;
    all.center = part.center, all.neighbor = part.neighbor;
  }
  if (part.highest > all.highest) all.highest = part.highest, all.densest = part.densest;
  if (part.lowest < all.lowest) all.lowest = part.lowest, all.loneliest = part.loneliest;
  all.density_sum += part.density_sum;
  all.shortest_length = std::min(all.shortest_length, part.shortest_length);
}

}  // namespace

Extent measure_extent(const ModelInfo& info, const Edges& edges,
                      const std::vector<int64_t>& species) {
  const std::vector<int64_t> bounds = thread_bounds(edges.owned(), nullptr, info.threads);
  std::vector<Extent> parts(bounds.size() - 1);
  on_threads(int(parts.size()), [&](int thread) {
    parts[thread] = extent_of_atoms(info, edges, species, bounds[thread], bounds[thread + 1]);
  });
  for (size_t k = 1; k < parts.size(); ++k) include(parts[0], parts[k]);
  return parts[0];
}

void select_listed_edges(const ListedNeighbors& listed, double reach, int threads, Edges& edges) {
  const auto count_of = [&](int64_t row) { return listed.counts[listed.atom_of_row[row]]; };
  const auto candidates_of = [&](int64_t row) {
    const int atom = listed.atom_of_row[row];
    return [listed, own = listed.positions[atom], others = listed.neighbors[atom]](int64_t k) {
      const int other = others[k] & listed.index_mask;
      const Vector3& x = listed.positions[other];
      return Candidate{listed.row_of_atom[other], {x[0] - own[0], x[1] - own[1], x[2] - own[2]}};
    };
  };
  select_edges(listed.owned, reach, threads, count_of, candidates_of, edges);
}

const Edges& edges_within(double reach, double listed_reach, const Edges& edges, Edges& space) {
  if (reach >= listed_reach) return edges;
  const auto count_of = [&](int64_t atom) { return edges.offsets[atom + 1] - edges.offsets[atom]; };
  const auto candidates_of = [&](int64_t atom) {
    return [&edges, first = edges.offsets[atom]](int64_t k) {
      return Candidate{edges.neighbors[first + k], edges.vectors[first + k]};
    };
  };
  select_edges(edges.owned(), reach, 1, count_of, candidates_of, space);
  return space;
}

void atom_strain_gradients(const Results& results, double* gradients) {
  const auto both = [&](size_t i) {
    return results.center_virials[i] + results.neighbor_virials[i];
  };
  for (size_t i = 0; i < results.center_virials.size(); ++i) {
    gradients[i] = 0.25 * (both(i) + both(i - i % 9 + i % 3 * 3 + i % 9 / 3));
  }
}

Extent StructureEdges::evaluate(Model& model, const std::vector<int64_t>& species, Results& results,
                                const Wanted& wanted) {
  if (model.info().on_gpu) {
    Backend& backend = dynamic_cast<PlannedModel&>(model).backend();
    return shared_gpu_edges(backend).evaluate(model, structure_, species, results, wanted);
  }
  if (!found_) {
    shared_neighbor_list().set_threads(model.info().threads);
    found_ = &shared_neighbor_list().update(structure_.positions, std::ssize(species),
                                            structure_.cell, structure_.periodic, reach_);
  }
  const Edges& edges = edges_within(model.info().reach, reach_, *found_, shorter_);
  model.evaluate(edges, species, results, wanted);
  return measure_extent(model.info(), edges, species);
}

NeighborList& shared_neighbor_list() {
  thread_local NeighborList list;
  return list;
}

}  // namespace torchmlip
