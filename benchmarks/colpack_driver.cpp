// Colors a CSR pattern with ColPack, and reports the time of ordering and coloring alone.
#include <ColPack/ColPackHeaders.h>

#include <omp.h>

#include <ctime>
#include <string>
#include <vector>

extern "C" int colpack_colors(int m, int n, const int *indptr, const int *indices, const char *problem,
                              const char *order, double *seconds) {
    omp_set_num_threads(1);  // with more, its column coloring varies from run to run
    // ColPack takes each row as its length followed by its columns.
    std::vector<std::vector<unsigned>> rows(m);
    std::vector<unsigned *> pointers(m);
    for (int i = 0; i < m; i++) {
        rows[i].push_back(indptr[i + 1] - indptr[i]);
        rows[i].insert(rows[i].end(), indices + indptr[i], indices + indptr[i + 1]);
        pointers[i] = rows[i].data();
    }
    auto timed = [seconds](auto color) {
        std::clock_t start = std::clock();
        color();
        *seconds = double(std::clock() - start) / CLOCKS_PER_SEC;
    };
    if (std::string(problem) == "COLUMN_PARTIAL_DISTANCE_TWO") {
        ColPack::BipartiteGraphPartialColoringInterface graph(SRC_MEM_ADOLC, pointers.data(), m, n);
        timed([&] { graph.PartialDistanceTwoColoring(order, problem); });
        return graph.GetVertexColorCount();
    }
    ColPack::GraphColoringInterface graph(SRC_MEM_ADOLC, pointers.data(), m);
    timed([&] { graph.Coloring(order, problem); });
    return graph.GetVertexColorCount();
}
